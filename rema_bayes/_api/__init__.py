"""What users hold. It checks arguments and delegates."""

"""From estimates and draws to tables, diagnostics and files."""

"""What every layer uses: errors, limits, options, files and progress."""

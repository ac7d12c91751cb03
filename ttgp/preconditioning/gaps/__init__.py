"""What the bases need to work around missing cells."""

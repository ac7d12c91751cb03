"""Station records as people keep them: long, wide, and with the locations in a table of their own."""

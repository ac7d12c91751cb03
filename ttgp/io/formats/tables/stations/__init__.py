"""Station records as people keep them: long, wide, and with the places in a table of their own."""

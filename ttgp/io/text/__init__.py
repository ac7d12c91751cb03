"""Text as people save it: its encoding, and the spellings of numbers and dates."""

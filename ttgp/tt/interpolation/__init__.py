"""Cross approximation: a train from a few of a function's entries (Oseledets and Tyrtyshnikov, 2010)."""

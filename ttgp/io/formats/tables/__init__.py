"""Tables as people save them: bytes to rows, rows to typed columns, columns to a grid."""

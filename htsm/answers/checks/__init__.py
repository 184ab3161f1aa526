"""A fit against the record, and against stations that it has not seen."""

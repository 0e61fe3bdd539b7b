"""Sessions: their rules (`state`), their life in memory (`session`), and all of them (`registry`)."""

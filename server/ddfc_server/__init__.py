"""`ddfc-server`: sessions, their storage, and the cluster. Its interface is the command and ddfc.v1."""

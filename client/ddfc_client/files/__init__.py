"""Models, matrices and disturbance records, read from files as people save them.

A file gives the result of a clean one, or an `InputError` that names the file, the cause and the remedy.
Nothing in a file is ever unpickled, or handed to `eval` or a shell.
"""

from ddfc_client.files.matrix import read_matrix
from ddfc_client.files.model import Model, read_model
from ddfc_client.files.policy import read_policy
from ddfc_client.files.record import Record, read_record
from ddfc_client.files.tables.lines import Progress

__all__ = ["Model", "Progress", "Record", "read_matrix", "read_model", "read_policy", "read_record"]

"""Models, matrices and disturbance records, read from files as people save them.

A file gives the result of a clean one, or an `InputError` that names the file, the cause and the remedy.
Nothing in a file is ever evaluated or unpickled.
"""

from ddfc_client.files.matrix import read_matrix
from ddfc_client.files.model import Model, read_model
from ddfc_client.files.policy import read_policy
from ddfc_client.files.record import Record, read_record

__all__ = ["Model", "Record", "read_matrix", "read_model", "read_policy", "read_record"]

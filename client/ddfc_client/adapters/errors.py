"""What an adapter raises besides `InputError`."""


class SimulatorError(RuntimeError):
    """The plant, be it a simulator or a PLC, is not there, failed, or ended the run."""

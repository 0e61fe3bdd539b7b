"""What a statement shows of the loop that the script is about, even where its result is not worked out."""

from ddfc_client.files.matlab.expressions import Node, dotted
from ddfc_client.files.matlab.workspace import Workspace

_TAKE_POLYNOMIALS = {"step", "impulse", "bode", "rlocus", "nyquist", "nichols", "margin", "lsim", "printsys"}


def note_plot(workspace: Workspace, call: Node) -> None:
    """step(num, den) shows that these two make a system."""
    if call.data == "access" and dotted(call) in _TAKE_POLYNOMIALS and call.children[1].data == "call":
        arguments = call.children[1].children[0].children[:2]
        names = [str(each.children[0]) for each in arguments if each.data == "name"]
        if len(names) == 2 and len(workspace.plotted) < 100:
            workspace.plotted.append((names[0], names[1]))

"""What an agent is doing in a round, and why."""

from enum import IntEnum


class Phase(IntEnum):
    LEARNING = 1
    FROZEN = 2  # plays its policy without changing it
    GUARDED = 3  # the guard has set the policy aside for a while: plays -Kx
    PROBING = 4  # plays -Kx plus random signs
    EXCHANGING = 5  # plays -Kx while the agents average what they found
    HOLDING = 6  # has no usable estimate: plays -Kx for good


class Reason(IntEnum):
    """Why an agent is GUARDED or HOLDING."""

    NONE = 0
    COST_ROSE = 1
    DISTURBANCE_GREW = 2
    OVERFLOW = 3
    WEAK_EXCITATION = 4
    NOT_STABILIZED = 5
    INPUT_DELAY = 6


EXPLANATIONS = {
    Reason.NONE: "",
    Reason.COST_ROSE: "the learned policy cost more than K alone would have; playing -Kx for a while",
    Reason.DISTURBANCE_GREW: (
        "the recovered disturbance grew, which model error can cause; playing -Kx for a while to find out"
    ),
    Reason.INPUT_DELAY: (
        "the plant seems to apply each control a round late; playing -Kx for a while; "
        "put the delay in the model, or report it through `applied`"
    ),
    Reason.OVERFLOW: "the learner overflowed and started afresh; check the scale of x and of the cost",
    Reason.WEAK_EXCITATION: (
        "too little excitation: the probes' effect is lost in the disturbance; "
        "raise amplitude or collect, or widen the bounds"
    ),
    Reason.NOT_STABILIZED: (
        "K does not stabilize the estimated model, so the estimate is not used; raise amplitude or collect"
    ),
}

"""What an agent keeps to itself: one class for each routine's state. z = (x, u) has d entries."""

from dataclasses import dataclass

from ddfc_engine.layout.rows import Aligned, Scalar, Vector


@dataclass
class StandingCost:
    """As in CostTable."""

    W: Vector
    ref: Vector
    constant: Scalar
    digest: Scalar
    given: Vector  # the last Gradient revealed


@dataclass
class Reference:
    asked: Vector  # the z that came with this step
    own: Vector  # the z that the baseline holds the plant at
    offered: Vector  # its term in the agents' mean, which tends to weight times `own`; and the weight
    frame: Vector  # the network's z, from which the learner measures everything
    feedforward: Vector  # the baseline's control at x = 0
    common: Vector  # the same for `frame`


@dataclass
class Control:
    """The last round's."""

    played: Vector  # z, with the control that was really applied
    sent: Vector
    trim: Vector  # what was added to the baseline, before the bounds
    slow: Vector  # its running mean
    push: Vector  # what the learned part of it added, after the bounds
    authority: Vector
    withdrawn: Scalar  # the share of the trim that the envelope takes away


@dataclass
class Probing:
    fit: Scalar  # of the estimated model
    instruments: Vector  # those of the last round
    samples: Scalar  # in this attempt, which the totals are over
    instrument_totals: Vector
    signal_totals: Vector


@dataclass
class Signals:
    surrogate: Vector  # z of the last round, had the whole policy always been played
    natural: Vector  # the same with no trim, from the frame
    free: Vector  # its x, where the whole state is measured
    pardons: Scalar  # outliers lately clipped
    effect: Vector  # the loop's state due to the trims sent
    foreign: Vector  # the same for whatever the plant applied besides


@dataclass
class Curvature:
    """Of the cost's terms that are not quadratic."""

    residual: Scalar  # the running sum of the size of the piecewise linear penalties
    residual_mass: Scalar
    secant_mass: Scalar
    secant: Vector  # running means and variances of the given gradient and of z


@dataclass
class Accounts:
    """By the model, playing a share s of the policy costs level - 2 s benefit + s^2 effort."""

    level: Scalar
    benefit: Scalar
    effort: Scalar


@dataclass
class Trust:
    share: Scalar  # of its policy, that the agent plays
    accounts: Accounts  # for its own cost
    wanted: Vector  # the whole policy's last trim, within the bounds
    effect: Vector  # the loop's state due to those trims
    cost: Scalar  # the running sum of its own measured cost
    mass: Scalar


@dataclass
class Guard:
    """kernel/guard.py has the equations."""

    withheld: Scalar  # the share of the trim
    normal: Scalar
    claimed: Scalar
    lingering: Scalar  # the cost of the trims' modelled effect, with its dips filled in
    convictions: Scalar
    acquittals: Scalar
    # While the trim plays:
    excess: Scalar
    spent: Scalar  # the summed cost
    played: Scalar  # rounds
    # During a hold:
    claimed_at_trip: Scalar
    waited: Scalar  # rounds
    held: Scalar  # those since the effect died away
    without: Scalar  # their mean cost
    late: Scalar  # the same, with each round weighted by its number
    steady: Scalar  # for how many rounds in a row `late` has not been below `without`
    recent: Scalar  # the same over a span
    peak: Scalar  # of `recent`
    overruled: Scalar  # whether the plant has ever applied another control than the one sent


@dataclass
class Sensors:
    """For each reading."""

    repeats: Vector  # how many rounds in a row it has not changed
    longest: Vector  # the most before that
    effect: Vector  # the trims' modelled effect on it when it began to repeat
    held: Vector  # the mean trim, over the rounds when no reading was repeating for longer than ever


@dataclass
class GradientState:
    past_offset: Vector  # its running mean
    to_go: Vector  # S, the cost-to-go of K under this agent's recent costs
    input_curvature: Vector  # R + B'SB


@dataclass
class History:
    """Of the two methods that follow a gradient."""

    truncated: Vector  # Paper's y at M = 0
    steady: Vector  # dy / d(offset), one row per input
    ring: Aligned  # of kernel/ring.py


@dataclass
class LeastSquaresState:
    stage: Scalar  # of the solve, which is about to start at 0
    target: Vector  # the last solution
    anchor: Vector  # the policy that was given, fading
    pivots: Vector  # the inverses of the factor's diagonal
    steady: Vector  # the loop's state under each constant input, one row each
    driven: Vector  # Z: the same under each channel of the signal, one column for each (input, channel)
    regressors: Vector  # phi, (H, n)
    sensitivity: Aligned  # J, in d padded rows
    factor: Aligned  # a triangle, as kernel/triangle.py stores it


@dataclass
class Private:
    cost: StandingCost
    reference: Reference
    control: Control
    probing: Probing
    # A fresh start zeroes everything from here on.
    signals: Signals
    curvature: Curvature
    trust: Trust
    guard: Guard
    sensors: Sensors
    gradient: GradientState
    history: History
    least_squares: LeastSquaresState

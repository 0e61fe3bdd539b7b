"""An agent's row of integers, and the codes that rows and messages hold."""

STATUS_COLUMNS = 13
(
    ROUND,  # rounds played
    PHASE,  # the Phase of the last round
    MODE,  # the next round's: LEARNING, PROBING, EXCHANGING, HOLDING or DUE
    REASON,
    TRIPS,
    IS_FROZEN,
    AGE,  # rounds played in this mode
    HEAD,  # the newest slot of the history
    SHORTCOMING,  # of a fitted response: its position in the enum, from 1
    ATTEMPTS,  # estimates tried
    PENALTY_ROWS,  # of the standing cost
    HAS_GIVEN,  # whether a Gradient came for the round just played
    REFERENCE,  # the flags below
) = range(STATUS_COLUMNS)
DUE = 0  # the exchange is over, and the estimate has to be solved for

CHANGED = 1  # the baseline has to be worked out again
ASKED = 2  # this step came with a reference, which takes effect once the round before has been judged
EXPLICIT = 4  # the reference in force came with a step, and not in a cost
WITH_INPUT = 8  # it has a u_ref

STEADY_RIDGE = 1e-13  # settles a steady input that the cost is indifferent to

PAPER, GRADIENT, LEAST_SQUARES = range(3)
METHODS = ("paper", "gradient", "least_squares")

# What a message carries, in its first entry.
NOTHING, POLICY, FROZEN_POLICY, SUMS = range(4)

"""What a plant is told so that it can go on alone, and how the server takes over again."""

import numpy as np
import pytest

from conformance.plants import SMALL, TO_LEARN, K, Plant, X, baseline, known, quadratic, trained
from conformance.wire import array, pack, unpack

X0, U0, X_REF = np.array([1.0, 0.5]), 0.25, np.array([2.0, 0.0])


def test_attached_has_every_term(service):
    terms = service.create(known(2, u0=[U0], authority=3.0)).attach().attached.fallback
    assert (terms.feedforward, terms.slow, terms.authority) == (pack([U0] * 2), pack([0, 0]), pack([3, 3]))
    assert unpack(terms.reference_gain).size in (2, 4)


def test_the_feedforward_comes_with_the_reply_in_which_it_changes(service):
    stream = service.create(known(x0=list(X0), u0=[U0])).attach()
    stream.step(X)
    reply = stream.step(X, reference={"x": pack(X_REF), "u": pack(0.5)})
    assert unpack(reply.fallback.feedforward) == pytest.approx(0.5 + K @ (X_REF - X0))


@pytest.mark.parametrize("cost", [None, quadratic(r=[[50]])], ids=["at first", "after a new cost"])
def test_the_reference_gain_foretells_the_feedforward(service, cost):
    leaky = {"a": array(0.5 * np.eye(2)), "b": array([[0.1], [0.1]])}
    stream = service.create(known(dynamics=leaky, x0=list(X0), u0=[U0])).attach()
    stream.step(X)
    terms = stream.step(X, cost=cost, has_deadline=True).fallback
    gain = unpack(terms.reference_gain or stream.attached.fallback.reference_gain)
    feedforward = stream.step(X, reference={"x": pack(X_REF)}).fallback.feedforward
    assert unpack(feedforward) == pytest.approx([U0 + gain @ (X_REF - X0)])


def test_the_slow_trim_comes_every_eighth_round(service):
    replies = Plant().run(service.create(known()).attach(), 40)
    assert all(any(reply.fallback.slow for reply in replies[start : start + 8]) for start in range(33))


def test_the_slow_trim_comes_whenever_the_step_has_a_deadline(service):
    replies = Plant().run(service.create(known()).attach(), 10, has_deadline=True)
    assert all(reply.fallback.slow for reply in replies)


def test_the_slow_trim_holds_a_load(service):
    _, stream, plant = trained(service)
    slow = unpack(plant.run(stream, 400, has_deadline=True)[-1].fallback.slow)
    assert slow == pytest.approx(np.mean(plant.trims[-63:], axis=0), rel=0.3)


def test_a_new_authority_comes_with_the_next_reply(service):
    session = service.create(known())
    stream = session.attach()
    stream.step(X)
    session.call("SetAuthority", authority=array(0.5))
    assert stream.step(X).fallback.authority == pack(0.5)


def test_a_trim_changes_by_at_most_the_slew(service):
    plant, slew = Plant(), SMALL / TO_LEARN
    plant.run(service.create(known(slew=slew)).attach(), TO_LEARN)
    assert abs(np.diff(plant.trims, axis=0)).max() == pytest.approx(slew)


@pytest.mark.parametrize("gap", [{"applied": pack(0)}, {"dropped": 3}], ids=["applied", "dropped"])
def test_the_slew_goes_on_from_the_last_trim(service, gap):
    stream = service.create(known(slew=0.01)).attach()
    stream.step([0, 0])
    reply = stream.step([0, 0], last_trim={"trim": pack(2)}, **gap)
    assert unpack(reply.u) == pytest.approx([2], abs=0.0101)


def test_the_last_trim_is_read_only_along_with_applied_or_dropped(service):
    stream = service.create(known(slew=0.01)).attach()
    stream.step([0, 0])
    assert unpack(stream.step([0, 0], last_trim={"trim": pack(2)}).u) == pytest.approx([0])


def test_outside_the_envelope_a_trim_falls_to_0_within_the_withdrawal_rounds(service):
    _, stream, plant = trained(service, known(envelope_upper=5.0))
    outside, rounds = np.array([6.0, 0.0]), stream.attached.withdrawal_rounds
    trims = np.ravel([unpack(stream.step(outside).u) - baseline(outside) for _ in range(rounds)])
    assert trims == pytest.approx(plant.trims[-1] * np.linspace(1, 0, rounds + 1)[1:], abs=1e-9)


def test_a_withdrawal_goes_on_from_the_rounds_outside(service):
    stream, outside = service.create(known(envelope_upper=5.0)).attach(), np.array([6.0, 0.0])
    stream.step(X)
    last = {"trim": pack(1), "rounds_outside": bytes([stream.attached.withdrawal_rounds - 2])}
    assert unpack(stream.step(outside, dropped=9, last_trim=last).u) == pytest.approx(baseline(outside) + 0.5)

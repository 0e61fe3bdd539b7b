"""Creating, listing, watching and deleting."""

import numpy as np
import pytest

from conformance.plants import DYNAMICS, A, B, Plant, X, known, quadratic, trained, unknown
from conformance.wire import METHODS, array, numbers, pack, refused, unpack
from ddfc.v1 import control_pb2 as pb


def test_a_spec_needs_only_its_model(service):
    info = service.create(pb.Spec(dynamics=DYNAMICS)).info
    assert (info.agents, info.states, info.inputs) == (1, 2, 1)
    assert (info.learner, info.neighbour_timeout, info.outputs_only) == ("adaptive", 1, False)


def test_the_default_gain_is_that_of_lqr(service):
    spec, P = service.create(pb.Spec(dynamics=DYNAMICS)).call("GetSession").spec, np.eye(2)
    for _ in range(1000):
        gain = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(2) + A.T @ P @ (A - B @ gain)
    assert numbers(spec.gain) == pytest.approx(gain)


def test_the_spec_comes_back_resolved_and_resolves_to_itself(service):
    spec = service.create(known(3)).call("GetSession").spec
    assert (spec.horizon, bool(spec.memory), bool(spec.adaptive.method)) == (10_000, True, True)
    assert service.create(spec).call("GetSession").spec == spec


def test_a_session_is_named_after_its_id(service):
    session_id = service.new_id()
    assert service.create(known(), session_id=session_id).name == f"sessions/{session_id}"


def test_without_an_id_each_session_gets_its_own(service):
    assert len({service.create(known(), session_id="").name for _ in range(2)}) == 2


def test_a_creation_with_the_same_request_id_returns_the_first_session(service):
    request = {"session_id": "", "request_id": service.new_id()}
    assert service.create(known(), **request).info == service.create(known(), **request).info


def test_an_id_cannot_be_taken_twice(service):
    session = service.create(known())
    with refused("SESSION_EXISTS"):
        service.create(known(2), session_id=session.id)
    assert session.call("GetSession").session == session.info


@pytest.mark.parametrize("form", ["-{}", "A{}", "a/{}", "{:a<64}"])
def test_an_id_is_up_to_63_lower_case_letters_digits_and_inner_hyphens(service, form):
    with refused("BAD_INPUT", "session_id"):
        service.create(known(), session_id=form.format(service.new_id()))


BAD_SPECS = {
    "unstable gain": ("K", known(gain=[[-2.0, -2.0]])),
    "short array": ("K", known(gain=pb.Array(shape=[1, 2], data=b"short"))),
    "split graph": (None, known(graph=pb.Graph(agents=3, rows=[0], columns=[1]))),
    "bad weights": (None, known(graph=pb.Graph(agents=1, rows=[0], columns=[0], weights=pack([2])))),
    "concave cost": ("R", known(cost=quadratic(r=[[-1]]))),
    "no memory": ("H", known(memory=0)),
    "no model": (None, pb.Spec()),
    "unknown dynamics without a gain": ("K", unknown(gain=None)),
}


@pytest.mark.parametrize("case", BAD_SPECS)
def test_a_bad_spec_is_refused_and_makes_no_session(service, case):
    (argument, spec), session_id = BAD_SPECS[case], service.new_id()
    with refused("BAD_INPUT", argument):
        service.create(spec, session_id=session_id)
    with refused("NO_SUCH_SESSION"):
        service.call("GetSession", name=f"sessions/{session_id}")


def test_pages_list_each_session_once_in_order_of_name(service):
    made = {service.create(known()).name for _ in range(5)}
    size, token, names = 2 + len(service.call("ListSessions", page_size=1000).sessions) // 10, "", []
    while not names or token:
        page = service.call("ListSessions", page_size=size, page_token=token)
        assert 0 < len(page.sessions) <= size
        names, token = names + [info.name for info in page.sessions], page.next_page_token
    assert names == sorted(set(names))
    assert made <= set(names)


NAMED = [name for name, method in METHODS.items() if "name" in method.input_type.fields_by_name]


@pytest.mark.parametrize("method", NAMED)
def test_a_call_on_a_session_that_is_not_there_is_not_found(service, method):
    fields = {"authority": array(1.0)} if method == "SetAuthority" else {}
    with refused("NO_SUCH_SESSION"):
        next(service.call(method, name=f"sessions/{service.new_id()}", **fields))


def test_deleting_ends_the_sessions_streams(service):
    session = service.create(known())
    stream, statuses = session.attach(), session.call("WatchSession", interval=0.05)
    next(statuses)
    session.call("DeleteSession")
    with refused("NO_SUCH_SESSION"):
        stream.read()
    with refused("NO_SUCH_SESSION"):
        list(statuses)


def test_a_reused_id_inherits_nothing(service):
    session, _, _ = trained(service)
    session.call("DeleteSession")
    again = service.create(known(), session_id=session.id)
    assert (again.attach().round, again.policy()) == (0, service.create(known()).policy())


def test_the_status_has_each_agents_round_and_whether_it_is_attached(service):
    session = service.create(known(2), neighbour_timeout=0)
    Plant().run(session.attach(agents=[1]), 3)
    status = session.status()
    assert (status.rounds, status.attached) == ([0, 3], [False, True])


def test_a_watch_starts_from_the_present_and_follows(service):
    session = service.create(known())
    stream = session.attach()
    stream.step(X)
    statuses = (response.status for response in session.call("WatchSession", interval=0.05))
    assert next(statuses).rounds == [1]
    stream.step(X)
    assert any(status.rounds == [2] for status in statuses)


def test_reported_fallbacks_add_up_and_the_last_round_trips_stand(service):
    session = service.create(known())
    stream = session.attach()
    assert np.isnan(unpack(session.status().round_trip)).all()
    stream.step(X, report={"fallbacks": 2, "round_trip": 0.25, "worst_round_trip": 0.5})
    stream.step(X, report={"fallbacks": 3})
    status = session.status()
    assert (status.fallbacks, status.round_trip, status.worst_round_trip) == ([5], pack(0.25), pack(0.5))

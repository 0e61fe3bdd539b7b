"""Export and import."""

import pytest

from conformance.plants import X, controls, known, quadratic, trained, unbroken, with_response
from conformance.wire import array, pack, refused
from ddfc.v1 import control_pb2 as pb


@pytest.mark.parametrize("spec", [known(2), with_response()], ids=["dynamics", "response"])
def test_an_import_goes_on_exactly_where_the_export_stood(service, spec):
    session, _, plant = trained(service, spec)
    copy = service.import_archive([session.export()], session_id=service.new_id())
    assert controls(plant.run(copy.attach(), 20)) == unbroken(service, 20, spec)


def test_an_export_changes_nothing(service):
    session, stream, plant = trained(service)
    session.export()
    assert controls(plant.run(stream, 20)) == unbroken(service, 20)


def test_an_import_keeps_the_reference_the_authority_and_the_freeze(service):
    session = service.create(known())
    session.attach().step(X, cost=quadratic(r=[[2]]), reference={"x": pack([2, 0])})
    session.call("SetAuthority", authority=array(0.5))
    session.call("FreezeLearning")
    stream = service.import_archive([session.export()], session_id=service.new_id()).attach()
    assert (stream.attached.x_ref, stream.attached.fallback.authority) == (pack([2, 0]), pack(0.5))
    assert stream.step(X).phases == bytes([pb.PHASE_FROZEN])


def test_an_archive_may_be_cut_anywhere(service):
    session, _, _ = trained(service)
    archive = session.export()
    copy = service.import_archive([archive[:1], archive[1:99], archive[99:]], session_id=service.new_id())
    assert copy.policy() == session.policy()


def test_the_id_is_read_from_the_first_message_even_if_that_has_no_data(service):
    archive, session_id = service.create(known()).export(), service.new_id()
    assert service.import_archive([b"", archive], session_id=session_id).id == session_id


def test_an_import_has_the_exported_id_by_default(service):
    session = service.create(known())
    archive = session.export()
    session.call("DeleteSession")
    assert service.import_archive([archive]).name == session.name


def test_an_import_never_replaces_a_session(service):
    session = service.create(known())
    archive = session.export()
    session.attach().step(X)
    with refused("SESSION_EXISTS"):
        service.import_archive([archive])
    assert session.status().rounds == [1]


def test_an_import_with_the_same_request_id_returns_the_first_session(service):
    archive, request = service.create(known()).export(), {"session_id": service.new_id(), "request_id": "r"}
    first, second = (service.import_archive([archive], **request).info for _ in range(2))
    assert first == second


SPOILT = {
    "empty": lambda data: b"",
    "foreign": lambda data: b"PK" + data,
    "cut short": lambda data: data[:-9],
    "one bit": lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:],
}


@pytest.mark.parametrize("how", SPOILT)
def test_a_spoilt_archive_is_refused_and_makes_no_session(service, how):
    archive, session_id = service.create(known()).export(), service.new_id()
    with refused("BAD_INPUT", "archive"):
        service.import_archive([SPOILT[how](archive)], session_id=session_id)
    with refused("NO_SUCH_SESSION"):
        service.call("GetSession", name=f"sessions/{session_id}")

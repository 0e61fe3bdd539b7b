"""Attaching, resuming and fencing."""

import pytest

from conformance.plants import TO_LEARN, A, B, K, Plant, X, baseline, controls, known, trained, unbroken
from conformance.wire import Stream, array, assert_rejected, numbers, pack, refused, unpack


def resume(session, stream, attachment_id="rig", **fields):
    token = stream.attached.fencing_token
    return session.attach(attachment_id=attachment_id, resume=True, fencing_token=token, **fields)


def test_a_step_before_attach_ends_the_stream(service):
    with refused("OUT_OF_ORDER"):
        Stream(service).ask(X)


def test_a_second_attach_is_rejected(service):
    session = service.create(known())
    stream = session.attach()
    stream.send(attach={"session": session.name})
    assert_rejected(stream.read(), "OUT_OF_ORDER", "request")
    assert stream.step(X).round == 1


def test_an_attach_needs_a_session(service):
    stream = Stream(service)
    stream.send(attach={"session": f"sessions/{service.new_id()}"})
    with refused("NO_SUCH_SESSION"):
        stream.read()


@pytest.mark.parametrize(
    ("argument", "fields"),
    [
        ("agents", {"agents": [2]}),
        ("agents", {"agents": [0, 0]}),
        ("attachment_id", {"attachment_id": "a" * 129}),
        ("attachment_id", {"resume": True}),
    ],
)
def test_a_bad_attach_ends_its_stream_and_displaces_nobody(service, argument, fields):
    session = service.create(known(2))
    stream = session.attach()
    with refused("BAD_INPUT", argument):
        session.attach(**fields)
    assert stream.step([X, X]).round == 1


def test_no_agents_means_all_of_them(service):
    attached = service.create(known(3)).attach().attached
    assert (attached.round, attached.agents, attached.states, attached.inputs) == (0, [0, 1, 2], 2, 1)


def test_rows_are_in_the_order_of_the_attachs_agents(service):
    session = service.create(known(2))
    session.call("SetAuthority", authority=array([[1.0], [2.0]]))
    stream = session.attach(agents=[1, 0])
    assert (stream.attached.agents, stream.attached.fallback.authority) == ([1, 0], pack([2, 1]))
    assert unpack(stream.step([X, -X]).u) == pytest.approx(baseline([X, -X]))


def test_attached_repeats_what_a_fallback_needs_of_the_spec(service):
    given = {"gain": K.tolist(), "x0": [1, 2], "u0": [3], "lower": [-4], "upper": [5], "slew": [6]}
    given |= {"envelope_lower": [-7, -8], "envelope_upper": [9, 10]}
    spec = known(dynamics={"a": array(A), "b": array(B), "dt": 0.1}, **given)
    attached = service.create(spec).attach().attached
    assert {name: numbers(getattr(attached, name)).tolist() for name in given} == given
    assert (attached.dt, attached.withdrawal_rounds > 0, attached.largest_message > 0) == (0.1, True, True)


def test_attached_has_the_last_round_with_its_y_v_and_trim(service):
    session, stream, plant = trained(service)
    (reply,) = plant.run(stream, 1)
    attached = session.attach().attached
    assert (attached.round, attached.y, attached.v) == (reply.round, reply.y, reply.v)
    assert unpack(attached.trim) == pytest.approx(plant.trims[-1])


def test_closing_detaches_and_the_agents_keep_what_they_have_learned(service):
    session, stream, _ = trained(service)
    policy = session.policy()
    assert stream.close() == []
    assert (session.status().attached, session.policy()) == ([False], policy)


def test_a_new_attachment_goes_on_where_the_last_stopped(service):
    session, stream, plant = trained(service)
    stream.close()
    assert controls(plant.run(session.attach(), 20)) == unbroken(service, 20)


def test_a_newer_attachment_to_one_of_its_agents_ends_a_stream(service):
    session = service.create(known(2))
    older = session.attach()
    session.attach(agents=[1])
    with refused("FENCED"):
        older.read()


def test_an_attachment_to_other_agents_ends_none(service):
    session = service.create(known(2))
    streams = [session.attach(agents=[agent]) for agent in range(2)]
    assert [stream.step(X).round for stream in streams] == [1, 1]


def test_a_newer_attachment_has_a_larger_fencing_token(service):
    session = service.create(known())
    first, second, third = (session.attach().attached.fencing_token for _ in range(3))
    assert first < second < third


def test_a_resume_keeps_its_fencing_token(service):
    session = service.create(known())
    stream = session.attach(attachment_id="rig")
    assert resume(session, stream).attached.fencing_token == stream.attached.fencing_token


def test_after_a_resume_a_lost_reply_can_be_asked_for_again(service):
    session = service.create(known())
    stream = session.attach(attachment_id="rig")
    reply = stream.step(X)
    stream.cancel()
    stream = resume(session, stream)
    assert (stream.attached.round, stream.step(X, round=1)) == (1, reply)


def test_after_a_resume_the_run_goes_on_unbroken(service):
    session, stream, plant = trained(service, attachment_id="rig")
    stream.cancel()
    stream = resume(session, stream)
    assert stream.attached.round == TO_LEARN
    assert controls(plant.run(stream, 20)) == unbroken(service, 20)


@pytest.mark.parametrize("has_token", [False, True])
def test_a_resume_never_displaces_a_newer_attachment(service, has_token):
    session = service.create(known())
    older, newer = session.attach(attachment_id="rig"), session.attach()
    with refused("FENCED"):
        session.attach(
            attachment_id="rig", resume=True, fencing_token=has_token * older.attached.fencing_token
        )
    assert newer.step(X).round == 1


def test_fencing_outlasts_the_newer_attachments_stream(service):
    session = service.create(known())
    older = session.attach(attachment_id="rig")
    session.attach().close()
    with refused("FENCED"):
        resume(session, older)


def test_a_server_that_has_lost_rounds_lets_a_plant_resume_and_says_where_it_stands(service):
    session, plant = service.create(known()), Plant()
    stream = session.attach(attachment_id="rig")
    plant.run(stream, 3)
    archive = session.export()
    plant.run(stream, 4)
    session.call("DeleteSession")
    stream = resume(service.import_archive([archive]), stream)
    assert (stream.attached.round, stream.step(X, round=8, dropped=4).round) == (3, 8)

from ddfc.v1 import control_pb2 as _control_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Record(_message.Message):
    __slots__ = ("session", "uid", "request_id")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    UID_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    session: _control_pb2.Session
    uid: str
    request_id: str
    def __init__(self, session: _Optional[_Union[_control_pb2.Session, _Mapping]] = ..., uid: _Optional[str] = ..., request_id: _Optional[str] = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("message", "arrays")
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    message: bytes
    arrays: _containers.RepeatedCompositeFieldContainer[ArrayLabel]
    def __init__(self, message: _Optional[bytes] = ..., arrays: _Optional[_Iterable[_Union[ArrayLabel, _Mapping]]] = ...) -> None: ...

class ArrayLabel(_message.Message):
    __slots__ = ("name", "dtype", "shape")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    name: str
    dtype: str
    shape: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, name: _Optional[str] = ..., dtype: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ...) -> None: ...

class Leases(_message.Message):
    __slots__ = ("replicas",)
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    replicas: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, replicas: _Optional[_Iterable[str]] = ...) -> None: ...

class Seat(_message.Message):
    __slots__ = ("holder", "agents", "response", "stale")
    HOLDER_FIELD_NUMBER: _ClassVar[int]
    AGENTS_FIELD_NUMBER: _ClassVar[int]
    RESPONSE_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    holder: int
    agents: _containers.RepeatedScalarFieldContainer[int]
    response: bytes
    stale: bool
    def __init__(self, holder: _Optional[int] = ..., agents: _Optional[_Iterable[int]] = ..., response: _Optional[bytes] = ..., stale: _Optional[bool] = ...) -> None: ...

class Checkpoint(_message.Message):
    __slots__ = ("seats", "position", "final", "attached", "late")
    SEATS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    FINAL_FIELD_NUMBER: _ClassVar[int]
    ATTACHED_FIELD_NUMBER: _ClassVar[int]
    LATE_FIELD_NUMBER: _ClassVar[int]
    seats: _containers.RepeatedCompositeFieldContainer[Seat]
    position: int
    final: bool
    attached: _containers.RepeatedScalarFieldContainer[int]
    late: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, seats: _Optional[_Iterable[_Union[Seat, _Mapping]]] = ..., position: _Optional[int] = ..., final: _Optional[bool] = ..., attached: _Optional[_Iterable[int]] = ..., late: _Optional[_Iterable[int]] = ...) -> None: ...

class JournalEntry(_message.Message):
    __slots__ = ("request", "seat", "frozen", "holder")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    SEAT_FIELD_NUMBER: _ClassVar[int]
    FROZEN_FIELD_NUMBER: _ClassVar[int]
    HOLDER_FIELD_NUMBER: _ClassVar[int]
    request: bytes
    seat: Seat
    frozen: bytes
    holder: int
    def __init__(self, request: _Optional[bytes] = ..., seat: _Optional[_Union[Seat, _Mapping]] = ..., frozen: _Optional[bytes] = ..., holder: _Optional[int] = ...) -> None: ...

class Archive(_message.Message):
    __slots__ = ("session", "spec")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    SPEC_FIELD_NUMBER: _ClassVar[int]
    session: _control_pb2.Session
    spec: _control_pb2.Spec
    def __init__(self, session: _Optional[_Union[_control_pb2.Session, _Mapping]] = ..., spec: _Optional[_Union[_control_pb2.Spec, _Mapping]] = ...) -> None: ...

class Rumour(_message.Message):
    __slots__ = ("uid", "labels", "rows")
    UID_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    uid: str
    labels: bytes
    rows: bytes
    def __init__(self, uid: _Optional[str] = ..., labels: _Optional[bytes] = ..., rows: _Optional[bytes] = ...) -> None: ...

class RumourBatch(_message.Message):
    __slots__ = ("rumours",)
    RUMOURS_FIELD_NUMBER: _ClassVar[int]
    rumours: _containers.RepeatedCompositeFieldContainer[Rumour]
    def __init__(self, rumours: _Optional[_Iterable[_Union[Rumour, _Mapping]]] = ...) -> None: ...

class Call(_message.Message):
    __slots__ = ("uid", "save", "release", "holder", "epoch")
    UID_FIELD_NUMBER: _ClassVar[int]
    SAVE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    HOLDER_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    uid: str
    save: bool
    release: _containers.RepeatedScalarFieldContainer[int]
    holder: int
    epoch: int
    def __init__(self, uid: _Optional[str] = ..., save: _Optional[bool] = ..., release: _Optional[_Iterable[int]] = ..., holder: _Optional[int] = ..., epoch: _Optional[int] = ...) -> None: ...

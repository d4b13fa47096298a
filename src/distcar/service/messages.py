"""Specs and jobs to protobuf messages and back, for the server and the client alike.

A spec's fields are matched to a message's by name, looking inside the parts that only group them (`study`,
`modelling`). The choice "car-forest" is the enum value MODEL_CAR_FOREST.
"""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from datetime import UTC
from typing import Any

from google.protobuf.descriptor import EnumDescriptor, FieldDescriptor
from google.protobuf.unknown_fields import UnknownFieldSet

from distcar.errors import InputError
from distcar.service.model import Cause, Failure, Job, JobProgress, JobState
from distcar.spec import JobSpec
from distcar.v1 import service_pb2, spec_pb2

_TIMES = {"created": "create_time", "started": "start_time", "ended": "end_time"}
_STATE, _KIND = service_pb2.Job.State.DESCRIPTOR, service_pb2.Job.Kind.DESCRIPTOR
_CAUSE = service_pb2.Failure.Cause.DESCRIPTOR


def enum_number(enum: EnumDescriptor | Any, word: str) -> Any:
    return enum.values_by_name[_prefix(enum) + word.upper().replace("-", "_")].number


def enum_word(enum: EnumDescriptor | Any, number: int) -> str:
    if number == 0 or number not in enum.values_by_number:
        names = ", ".join(value.name for value in enum.values[1:])
        raise InputError(f"{number} is not a {enum.name} that distcar knows. The choices are {names}.")
    return enum.values_by_number[number].name.removeprefix(_prefix(enum)).lower().replace("_", "-")


def _prefix(enum: EnumDescriptor) -> str:
    return enum.values[0].name.removesuffix("UNSPECIFIED")


def setting_fields(message: Any) -> Iterator[tuple[Any, FieldDescriptor]]:
    """Each setting of one kind of job's message, with the part that holds it."""
    for field in message.DESCRIPTOR.fields:
        if field.message_type in (None, spec_pb2.InputFile.DESCRIPTOR):
            yield message, field
        else:
            yield from setting_fields(getattr(message, field.name))


def spec_to_message(spec: JobSpec, place_file: Callable[[str], spec_pb2.InputFile]) -> spec_pb2.JobSpec:
    """Only what the user set is sent, so that the server can tell a choice from a default."""
    message = spec_pb2.JobSpec()
    settings = spec.model_dump(exclude_unset=True, exclude_none=True)
    fields = {field.name: (part, field) for part, field in setting_fields(getattr(message, spec.kind))}
    for name, value in settings.items():
        if name == "kind":
            continue
        part, field = fields[name]
        if field.message_type is not None:
            files = getattr(part, name)
            files.extend(map(place_file, value)) if field.is_repeated else files.CopyFrom(place_file(value))
            continue
        values = value if field.is_repeated else [value]
        if field.enum_type is not None:
            values = [enum_number(field.enum_type, word) for word in values]
        try:
            getattr(part, name).extend(values) if field.is_repeated else setattr(part, name, values[0])
        except ValueError as error:
            raise InputError(f"'{name}' cannot be sent to a server ({error}).") from None
    return message


def settings_from_message(message: spec_pb2.JobSpec) -> dict[str, Any]:
    """The settings for `parse_spec`, except that a file is still an InputFile."""
    kind = message.WhichOneof("kind")
    if kind is None:
        raise InputError("The spec needs one of predict, compare, estimate or erf.")
    settings: dict[str, Any] = {"kind": kind}
    for part, field in setting_fields(getattr(message, kind)):
        if len(UnknownFieldSet(part)):
            raise InputError("The job has a setting that this server is too old to know. Upgrade the server.")
        value = getattr(part, field.name)
        if not (part.HasField(field.name) if field.has_presence else value):
            continue
        values = list(value) if field.is_repeated else [value]
        if field.enum_type is not None:
            values = [enum_word(field.enum_type, number) for number in values]
        settings[field.name] = values if field.is_repeated else values[0]
    return settings


def job_to_message(job: Job) -> service_pb2.Job:
    message = service_pb2.Job(
        id=job.id,
        kind=enum_number(_KIND, job.kind),
        table=job.table,
        state=enum_number(_STATE, job.state),
        attempts=job.attempts,
        findings=job.findings,
        warnings=job.warnings,
    )
    if job.progress:
        message.progress.CopyFrom(service_pb2.Progress(**asdict(job.progress)))
    if job.error:
        message.error.cause, message.error.message = enum_number(_CAUSE, job.error.cause), job.error.message
    for name, field in _TIMES.items():
        if (moment := getattr(job, name)) is not None:
            getattr(message, field).FromDatetime(moment)
    return message


def job_from_message(message: service_pb2.Job) -> Job:
    progress, error = message.progress, message.error
    given = {field.name for field, _ in message.ListFields()}
    return Job(
        id=message.id,
        kind=enum_word(_KIND, message.kind),
        table=message.table,
        state=JobState(enum_word(_STATE, message.state)),
        attempts=message.attempts,
        progress=JobProgress(progress.scope, progress.stage, progress.done, progress.total)
        if "progress" in given
        else None,
        findings=tuple(message.findings),
        warnings=tuple(message.warnings),
        error=Failure(Cause(enum_word(_CAUSE, error.cause)), error.message) if "error" in given else None,
        **{name: getattr(message, field).ToDatetime(UTC) for name, field in _TIMES.items() if field in given},
    )

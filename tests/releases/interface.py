"""All that a program can name: Python's names and parameters, flags, job-file keys and the server's limits."""

import dataclasses
import inspect
import typing

import click

import distcar
from distcar.cli.main import main
from distcar.compute.ray_pools import RayPools
from distcar.service.settings import Limits

# Methods through which jobs drive the estimators. They take the package's own types, which are not public.
INTERNAL = {
    *("cautions", "check", "encode", "encode_training", "fit_sample", "predict_sample", "predict_variants", "read"),
    *("to_record", "warn", "estimate", "pose", "solve"),
}


def describe():
    """Lines such as `python Car.fit(X): position 0, required`. A later release must have every one of them."""
    return sorted({*_python(), *_commands(main, "distcar"), *_job_keys(), *_limits()})


def _python():
    public = {name: getattr(distcar, name) for name in distcar.__all__} | {"RayPools": RayPools}
    for model in typing.get_args(distcar.PredictSpec.model_fields["model"].annotation):
        public[f"make_model('{model}')"] = type(distcar.make_model(model))
    for name, thing in public.items():
        yield f"python {name}"
        if not inspect.isclass(thing):
            yield from _parameters(name, thing)
        elif issubclass(thing, BaseException):
            yield from (f"python {name} is a {base.__name__}" for base in thing.__mro__[1:])
        elif not hasattr(thing, "model_fields"):
            yield from _parameters(name, thing)
            yield from _members(name, thing)


def _members(name, cls):
    hidden = INTERNAL if hasattr(cls, "get_params") else set()
    for member, value in inspect.getmembers(cls):
        if not member.startswith("_") and member not in hidden and (callable(value) or isinstance(value, property)):
            yield f"python {name}.{member}"
            yield from _parameters(f"{name}.{member}", value) if callable(value) else ()


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield f"python {name}({parameter.name})"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"python {name}({parameter.name}) at position {position}"
        if parameter.default is not parameter.empty:
            yield f"python {name}({parameter.name}) defaults to {parameter.default!r}"


def _commands(command, path):
    yield f"command {path}"
    context = click.Context(command)
    for parameter in command.params:
        for flag in (*parameter.opts, *parameter.secondary_opts):
            yield f"command {path} {flag}"
            if not parameter.required:
                yield f"command {path} {flag} is optional"
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        yield from _commands(command.get_command(context, name), f"{path} {name}")


def _job_keys():
    for spec in (getattr(distcar, name) for name in distcar.__all__ if name.endswith("Spec")):
        kind = spec.model_fields["kind"].default
        for key, field in spec.model_fields.items():
            yield f"key {kind}.{key}"
            yield from (f"key {kind}.{key} may be {choice}" for choice in _choices(field.annotation))
            if not field.is_required():
                yield f"key {kind}.{key} defaults to {field.default!r}"


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _limits():
    return (f"limit {limit.name}" for limit in dataclasses.fields(Limits))

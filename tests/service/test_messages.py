import subprocess
import sys
from pathlib import Path
from typing import Literal, get_args, get_origin

import pytest
from google.protobuf import descriptor_pb2
from google.protobuf.descriptor import FieldDescriptor
from hypothesis import given
from hypothesis import strategies as st

from distcar.errors import InputError
from distcar.service.messages import enum_word, setting_fields, settings_from_message, spec_to_message
from distcar.spec import FILE_FIELDS, SPEC_KINDS, parse_spec
from distcar.v1 import results_pb2, service_pb2, spec_pb2

ROOT = Path(__file__).parents[2]
WIRE_TYPES = {
    str: {FieldDescriptor.TYPE_STRING},
    int: {FieldDescriptor.TYPE_INT32, FieldDescriptor.TYPE_INT64},
    float: {FieldDescriptor.TYPE_DOUBLE},
    bool: {FieldDescriptor.TYPE_BOOL},
}


def unwrap(annotation):
    """The type of one value, and whether there may be several."""
    if get_origin(annotation) in (None, Literal):
        return annotation, False
    inner, many = unwrap(get_args(annotation)[0])
    return inner, many or get_origin(annotation) is list


@pytest.mark.parametrize("kind", SPEC_KINDS)
def test_the_protos_have_every_setting_of_the_spec_and_no_other(kind):
    fields = {field.name: field for _, field in setting_fields(getattr(spec_pb2.JobSpec(), kind))}
    settings = {name: info for name, info in SPEC_KINDS[kind].model_fields.items() if name != "kind"}
    assert set(fields) == set(settings), "edit protos/distcar/v1/spec.proto, then run `make protos`"
    for name, field in fields.items():
        value_type, many = unwrap(settings[name].annotation)
        assert field.is_repeated == many, name
        if name in FILE_FIELDS:
            assert field.message_type is spec_pb2.InputFile.DESCRIPTOR, name
        elif get_origin(value_type) is Literal:
            words = {enum_word(field.enum_type, value.number) for value in field.enum_type.values[1:]}
            assert words == set(get_args(value_type)), name
        else:
            assert field.type in WIRE_TYPES[value_type], name
            assert many or field.has_presence, f"{name} could not tell 0 from unset"


def test_the_generated_code_is_that_of_the_protos(tmp_path):
    sources = sorted(map(str, (ROOT / "protos").rglob("*.proto")))
    command = [sys.executable, "-m", "grpc_tools.protoc", f"-I{ROOT / 'protos'}", f"-o{tmp_path / 'set'}", *sources]
    subprocess.run(command, check=True)
    compiled = descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "set").read_bytes())

    def without_json_names(file):
        return [line for line in str(file).splitlines() if "json_name" not in line]

    generated = [
        descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        for module in (results_pb2, service_pb2, spec_pb2)
    ]
    assert {file.name: without_json_names(file) for file in compiled.file} == {
        file.name: without_json_names(file) for file in generated
    }


names = st.text(min_size=1, max_size=8)


@given(
    st.fixed_dictionaries(
        {
            "kind": st.just("erf"),
            "table": names,
            "outcome": st.lists(names, min_size=1, unique=True),
            "exposure": names,
            "expected": names,
        },
        optional={
            "seed": st.integers(0, 2**63 - 1),
            "level": st.floats(0.01, 0.99),
            "snap": st.just(0.0),
            "joint": st.just(False),
            "method": st.lists(st.sampled_from(["spar-forest", "one-pass"]), min_size=1, unique=True),
            "engine": st.sampled_from(["laplace", "pymc"]),
            "increment": st.floats(0.001, 100),
        },
    )
)
def test_a_spec_crosses_the_wire_unchanged(settings):
    spec = parse_spec(settings)
    sent = spec_to_message(spec, lambda name: spec_pb2.InputFile(path=name)).SerializeToString()
    received = settings_from_message(spec_pb2.JobSpec.FromString(sent))
    arrived = parse_spec(received | {"table": received["table"].path})
    assert (arrived, arrived.model_fields_set) == (spec, spec.model_fields_set)


def test_what_a_later_client_sets_is_refused_not_ignored():
    message = spec_pb2.JobSpec(predict={"target": ["price"]})
    message.predict.study.MergeFromString(b"\xf8\x07\x01")
    with pytest.raises(InputError, match="too old"):
        settings_from_message(message)
    with pytest.raises(InputError, match="99 is not a Model"):
        settings_from_message(spec_pb2.JobSpec(predict={"model": 99}))

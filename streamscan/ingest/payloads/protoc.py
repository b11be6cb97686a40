"""Compiles a registry's Protobuf schema with `protoc`, since not every registry serves compiled descriptors."""

import base64
import binascii
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import google.type
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from streamscan.errors import RunError
from streamscan.ingest.payloads.framing import Schema

_MAIN = "registered-schema.proto"
_SECONDS = 60
# Registries know these, and Google's types, without a reference. Kafka Connect's converter imports them.
_BUILT_IN = {
    "confluent/meta.proto": """
        syntax = "proto3";
        package confluent;
        import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }""",
    "confluent/type/decimal.proto": """
        syntax = "proto3";
        package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
}


def compile_file(schema: Schema) -> FileDescriptor:
    """Each schema gets a pool of its own, since its versions define the same names. Raises ValueError."""
    pool = DescriptorPool()
    try:
        for file in _protoc(_BUILT_IN | schema.references | {_MAIN: schema.text}).file:
            pool.Add(file)
    except TypeError as error:
        raise ValueError(str(error)) from None
    return pool.FindFileByName(_MAIN)


def _protoc(sources: dict[str, str]) -> FileDescriptorSet:
    """It runs apart, because it reports faults only by printing them."""
    with TemporaryDirectory(prefix="streamscan-") as folder:
        compiled, paths = FileDescriptorSet(), []
        for number, (name, text) in enumerate(sources.items()):
            if file := _as_descriptor(text):
                file.name = name
                compiled.file.append(file)
            elif name.isprintable() and not {*name} & {*"=:;"}:  # mapped, so that no name chooses where we write
                Path(folder, f"{number}.proto").write_bytes(text.encode(errors="replace"))
                paths.append(f"-I{name}={number}.proto")
        Path(folder, "in").write_bytes(compiled.SerializeToString())
        paths += [f"-Igoogle/type={path}" for path in google.type.__path__]
        options = ["--descriptor_set_in=in", "--descriptor_set_out=out", "--include_imports"]
        command = [sys.executable, "-m", "grpc_tools.protoc", *paths, *options, _MAIN]
        try:
            done = subprocess.run(command, cwd=folder, capture_output=True, timeout=_SECONDS)
        except subprocess.TimeoutExpired:
            raise RunError(f"protoc did not finish in {_SECONDS} s") from None
        faults = [line for line in done.stderr.decode(errors="replace").splitlines() if "warning" not in line.lower()]
        if done.returncode < 0 or any(line.startswith("Traceback") for line in faults):  # no fault of the schema
            raise RunError(f"protoc could not run: {faults[-1] if faults else f'signal {-done.returncode}'}")
        if done.returncode:
            raise ValueError(faults[0] if faults else "protoc refuses it")
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes())


def _as_descriptor(text: str) -> FileDescriptorProto | None:
    """Some clients register a compiled file in base64, and some registries hand that back as it came."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (binascii.Error, ValueError, DecodeError):
        return None

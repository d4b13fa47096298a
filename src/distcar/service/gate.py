"""What every call but a health check passes through: authentication, the wording of errors, and metrics."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

import grpc
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from distcar.service.logs import log, trace
from distcar.service.metrics import Metrics
from distcar.service.refusals import Refusal, as_refusal
from distcar.service.tokens import Tokens

# A status travels twice in headers of which clients take 8 KiB, once with each byte beyond ASCII tripled.
MOST_MESSAGE_BYTES = 1500

caller: ContextVar[str] = ContextVar("caller")


class Gate(grpc.ServerInterceptor):
    def __init__(self, tokens: Tokens, metrics: Metrics) -> None:
        self._tokens, self._metrics = tokens, metrics

    def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        handler = continuation(handler_call_details)
        if handler is None or handler_call_details.method.startswith("/grpc.health."):
            return handler
        method = handler_call_details.method.rpartition("/")[2]
        shape = "_".join(
            "stream" if many else "unary" for many in (handler.request_streaming, handler.response_streaming)
        )
        behaviour = getattr(handler, shape)

        def answer(request: Any, context: grpc.ServicerContext) -> Any:
            with self._call(method, context):
                return behaviour(request, context)

        def stream(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            with self._call(method, context):
                yield from behaviour(request, context)

        return getattr(grpc, f"{shape}_rpc_method_handler")(
            stream if handler.response_streaming else answer, handler.request_deserializer, handler.response_serializer
        )

    @contextmanager
    def _call(self, method: str, context: grpc.ServicerContext) -> Iterator[None]:
        started, code = time.perf_counter(), grpc.StatusCode.CANCELLED
        try:
            caller.set(self._tokens.owner(str(dict(context.invocation_metadata()).get("authorization", ""))))
            yield
            code = grpc.StatusCode.OK
        except Exception as error:
            refusal = as_refusal(error)
            if refusal is None and not isinstance(error, grpc.RpcError):
                log("call_error", logging.ERROR, method=method, trace=trace(error))
            refusal = refusal or Refusal(grpc.StatusCode.INTERNAL, "INTERNAL", "The server failed; its log says where.")
            code = refusal.code if context.is_active() else code
            context.abort_with_status(_status(refusal))
        finally:
            self._metrics.rpcs.labels(method, code.name).inc()
            self._metrics.rpc_seconds.labels(method).observe(time.perf_counter() - started)


def _status(refusal: Refusal) -> grpc.Status:
    text = str(refusal).encode(errors="replace")
    if len(text) > MOST_MESSAGE_BYTES:
        # The remedy comes last.
        text = text[: MOST_MESSAGE_BYTES // 2] + b" ... " + text[-MOST_MESSAGE_BYTES // 2 :]
    status = status_pb2.Status(code=refusal.code.value[0], message=text.decode(errors="ignore"))
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason=refusal.reason, domain="distcar"))
    if refusal.retry_seconds is not None:
        status.details.add().Pack(error_details_pb2.RetryInfo(retry_delay=timedelta(seconds=refusal.retry_seconds)))
    return rpc_status.to_status(status)

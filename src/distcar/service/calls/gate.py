"""What every call passes through: authentication, its caller's bounds, the deadline on silence, errors and metrics.

gRPC reads a unary call's request before its handler runs, and waits for it without end. So every method is served as
a stream in both directions, which is the same on the wire, and the gate does the reading and writing.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, aclosing
from contextvars import ContextVar
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError
from google.rpc import error_details_pb2, status_pb2
from grpc_status import rpc_status

from distcar.errors import InputError
from distcar.service.calls.callers import Caller, Callers, Strangers
from distcar.service.calls.tokens import Tokens
from distcar.service.monitoring.logs import log, trace
from distcar.service.monitoring.metrics import Metrics
from distcar.service.refusals import Refusal, as_refusal
from distcar.service.settings import Limits

T = TypeVar("T")

# A status travels twice in headers of which clients take 8 KiB, once with each byte beyond ASCII tripled.
MOST_MESSAGE_BYTES = 1500

caller: ContextVar[Caller] = ContextVar("caller")


class Gate(grpc.aio.ServerInterceptor):
    def __init__(self, tokens: Tokens, limits: Limits, metrics: Metrics) -> None:
        self._tokens, self._metrics = tokens, metrics
        self._silence_seconds = limits.silence_seconds
        self._callers, self._strangers = Callers(limits), Strangers()

    async def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        handler = await continuation(handler_call_details)
        if handler is None:
            return None
        if handler_call_details.method.startswith("/grpc.health."):
            serve = partial(self._serve_stranger, handler)
        else:
            serve = partial(self._serve_client, handler, handler_call_details.method.rpartition("/")[2])
        return grpc.stream_stream_rpc_method_handler(serve, handler.request_deserializer, handler.response_serializer)

    async def _serve_stranger(self, handler: Any, unread: object, context: grpc.aio.ServicerContext) -> None:
        try:
            async with self._strangers.call():
                await self._converse(handler, context)
        except Exception as error:
            await _refuse(context, _refusal(error, "health"))

    async def _serve_client(self, handler: Any, method: str, unread: object, context: grpc.aio.ServicerContext) -> None:
        started, code = time.perf_counter(), grpc.StatusCode.CANCELLED
        # A status waits behind the messages that a client has not read, so the call keeps its place until it is sent.
        async with AsyncExitStack() as place:
            try:
                name = self._tokens.owner(str(dict(context.invocation_metadata() or ()).get("authorization", "")))
                admit = self._callers.watch if method == "WatchJob" else self._callers.call
                caller.set(place.enter_context(admit(name)))
                await self._converse(handler, context)
                code = grpc.StatusCode.OK
                return
            except Exception as error:
                refusal = _refusal(error, method)
                code = refusal.code
            finally:
                self._metrics.rpcs.labels(method, code.name).inc()
                self._metrics.rpc_seconds.labels(method).observe(time.perf_counter() - started)
            await _refuse(context, refusal)

    async def _converse(self, handler: Any, context: grpc.aio.ServicerContext) -> None:
        if handler.request_streaming:
            request = self._requests(context)
        elif (request := await self._read(context)) is None:
            raise InputError("The call ended without its request.")
        answer = handler.unary_unary or handler.stream_unary or handler.unary_stream or handler.stream_stream
        if not handler.response_streaming:
            await self._write(context, await answer(request, context), first=True)
            return
        async with aclosing(answer(request, context)) as responses:
            first = True
            async for response in responses:
                await self._write(context, response, first)
                first = False

    async def _write(self, context: grpc.aio.ServicerContext, response: Any, first: bool) -> None:
        # Left to the first write, the headers would be sent twice if that timed out, and the status never.
        if first:
            await context.send_initial_metadata(())
        await self._in_time(context.write(response), "read")

    async def _requests(self, context: grpc.aio.ServicerContext) -> AsyncIterator[Any]:
        while (request := await self._read(context)) is not None:
            yield request

    async def _read(self, context: grpc.aio.ServicerContext) -> Any:
        """None once the caller has sent all."""
        try:
            request = await self._in_time(context.read(), "sent")
        except DecodeError:
            raise InputError("The request is not a message of this call. Check the client's protos.") from None
        return None if request is grpc.aio.EOF else request

    async def _in_time(self, step: Awaitable[T], verb: str) -> T:
        try:
            async with asyncio.timeout(self._silence_seconds):
                return await step
        except TimeoutError:
            message = (
                f"The client {verb} no message for {self._silence_seconds:,} s, so the call was ended. Call again."
            )
            raise Refusal(grpc.StatusCode.DEADLINE_EXCEEDED, "SILENT_CALL", message) from None


def _refusal(error: Exception, method: str) -> Refusal:
    if refusal := as_refusal(error):
        return refusal
    if isinstance(error, grpc.aio.BaseError):
        return Refusal(grpc.StatusCode.CANCELLED, "CANCELLED", "The call was cut off.")
    log("call_error", logging.ERROR, method=method, trace=trace(error))
    return Refusal(grpc.StatusCode.INTERNAL, "INTERNAL", "The server failed; its log says where.")


async def _refuse(context: grpc.aio.ServicerContext, refusal: Refusal) -> None:
    text = str(refusal).encode(errors="replace")
    if len(text) > MOST_MESSAGE_BYTES:
        # The remedy comes last.
        text = text[: MOST_MESSAGE_BYTES // 2] + b" ... " + text[-MOST_MESSAGE_BYTES // 2 :]
    status = status_pb2.Status(code=refusal.code.value[0], message=text.decode(errors="ignore"))
    status.details.add().Pack(error_details_pb2.ErrorInfo(reason=refusal.reason, domain="distcar"))
    if refusal.retry_seconds is not None:
        status.details.add().Pack(error_details_pb2.RetryInfo(retry_delay=timedelta(seconds=refusal.retry_seconds)))
    await context.abort_with_status(rpc_status.to_status(status))

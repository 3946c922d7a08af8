"""The last resort of a command that a signal could not stop.

Some functions of SciPy and LAPACK hold Python's global lock until they return, and meanwhile no
thread can run Python. So a signal goes first to a handler in machine code, which passes it on to
Python, and ends the process itself if that has not happened a second later.
"""

import ctypes
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

# The handler, in LLVM's assembly language. It calls only what is safe within a signal handler.
_HANDLER = """
declare i32 @alarm(i32)
declare i64 @strlen(i8*)
declare i64 @write(i32, i8*, i64)
declare void @_exit(i32)
declare i32 @PyErr_SetInterruptEx(i32)

@first_signal = global i32 0

define void @handler(i32 %signal) {{
    %first = load volatile i32, i32* @first_signal
    %is_first = icmp eq i32 %first, 0
    br i1 %is_first, label %tell_python, label %later_signal
tell_python:
    store volatile i32 %signal, i32* @first_signal
    call i32 @PyErr_SetInterruptEx(i32 %signal)
    br label %wait_a_second
later_signal:
    %is_alarm = icmp eq i32 %signal, {alarm}
    br i1 %is_alarm, label %time_is_up, label %return
time_is_up:
    %postponements = load volatile i32, i32* inttoptr (i64 {postponements} to i32*)
    %may_exit = icmp eq i32 %postponements, 0
    br i1 %may_exit, label %exit, label %wait_a_second
exit:
    %entry = getelementptr i8*, i8** inttoptr (i64 {messages} to i8**), i32 %first
    %message = load i8*, i8** %entry
    %length = call i64 @strlen(i8* %message)
    call i64 @write(i32 2, i8* %message, i64 %length)
    %status = add i32 128, %first
    call void @_exit(i32 %status)
    unreachable
wait_a_second:
    call i32 @alarm(i32 1)
    br label %return
return:
    ret void
}}
"""
_postponements = ctypes.c_int32(0)
_messages = (ctypes.c_char_p * signal.NSIG)()


def enforce(number: int, message: str) -> None:
    """A second after this signal, write the message and exit with 128 plus the signal's number.

    It lasts until the signal is given another handler. SIGALRM, which keeps the time, needs it too.
    """
    _messages[number] = f"{message}\n".encode()
    handler = _compiled().get_function_address("handler")
    ctypes.pythonapi.PyOS_setsig(int(number), ctypes.c_void_p(handler))


@contextmanager
def postponed() -> Iterator[None]:
    """Within the block, a signal waits for Python however long that takes."""
    _postponements.value += 1
    try:
        yield
    finally:
        _postponements.value -= 1


@cache
def _compiled() -> Any:
    from llvmlite import binding

    source = _HANDLER.format(
        alarm=int(signal.SIGALRM),
        postponements=ctypes.addressof(_postponements),
        messages=ctypes.addressof(_messages),
    )
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_default_triple().create_target_machine(opt=0, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(source), machine)
    engine.finalize_object()
    return engine

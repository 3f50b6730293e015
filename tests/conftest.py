import signal

# A shell's background job ignores SIGINT, and there the tests of Ctrl-C would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

"""Streams, threads, interrupts, progress and argument checks, shared by every sampler."""

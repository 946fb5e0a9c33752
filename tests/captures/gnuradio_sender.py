"""Run by the system's Python: sends a file through a stock ZMQ sink, when told to."""

import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

endpoint, kind, tagged, overflow_at = sys.argv[1:]
samples = np.fromfile("x.dat", "complex64")


def tag(item, key, value):
    return gr.python_to_tag((item, pmt.intern(key), value, pmt.intern("radio")))


def clock(seconds):
    return pmt.make_tuple(pmt.from_uint64(1_700_000_000), pmt.from_double(seconds))


tags = [
    tag(0, "rx_time", clock(0.0)),
    tag(0, "rx_rate", pmt.from_double(1e6)),
    tag(0, "rx_freq", pmt.from_double(28e9)),
    tag(5, "notes", pmt.to_pmt({"a": [1, 2.5, "x"], "b": 1j, "c": None, "d": True, "e": 2**40})),
    tag(6, "taps", pmt.init_c32vector(3, [1, 2, 3])),
]
if item := int(overflow_at):
    tags.append(tag(item, "rx_time", clock((item + 640) / 1e6)))

arguments = gr.sizeof_gr_complex, 64, endpoint, 100, tagged == "tags", -1
sink = zeromq.push_sink(*arguments) if kind == "push" else zeromq.pub_sink(*arguments, "key")
graph = gr.top_block()
graph.connect(blocks.vector_source_c(samples.tolist(), False, 64, tags), sink)
print("bound", flush=True)
sys.stdin.readline()
graph.run()
sys.stdin.read()

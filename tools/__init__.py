"""The command line, monitors, studies and benchmarks, installed as nfrx.tools."""

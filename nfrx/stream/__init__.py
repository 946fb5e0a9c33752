"""The runtime: messages, blocks, graphs, sockets and processes. It knows no radio maths."""

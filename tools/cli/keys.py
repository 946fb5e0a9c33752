"""`nfrx keys`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from nfrx.tools.cli.options import Force
from nfrx.tools.cli.talk import say


def keys(
    name: Annotated[Path, Argument(help="The files' name, without a suffix.")], force: Force = False
) -> None:
    """Make a host's CURVE keys, for running beyond loopback."""
    from nfrx.stream.sockets.keys import make_keys

    public, secret = make_keys(name, force)
    say(f"{secret}: keep it on this host, and give it as --key")
    say(f"{public}: copy it to the other hosts, for their --allow and server keys")

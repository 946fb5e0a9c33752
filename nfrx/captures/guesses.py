"""Questions that a file leaves open. A replay asks the user; `nfrx inspect` offers a guess."""

from nfrx.errors import InputError


class OpenQuestionError(InputError):
    """`setting` would settle it, and `likely` is the best guess at its value."""

    def __init__(self, cause: str, fix: str, setting: str = "", likely: object = None) -> None:
        super().__init__(f"{cause}; {fix}")
        self.cause, self.setting, self.likely = cause, setting, likely


def unknown_layout(what: str, likely: str) -> OpenQuestionError:
    fix = (
        "add --set source.layout=channel-time if channels come before time, or "
        "--set source.layout=time-channel if they come after"
    )
    return OpenQuestionError(f"the axis order of {what} is unknown", fix, "source.layout", likely)

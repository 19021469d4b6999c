from idroop_rt.scenario.fields import Table


class PlaybackTable(Table):
    file: str | None = None

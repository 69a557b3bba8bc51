"""Reading a run's event files, with TensorBoard's own loader."""

from collections import defaultdict
from types import SimpleNamespace

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.graph_pb2 import GraphDef
from tensorboard.plugins.hparams import metadata
from tensorboard.util.tensor_util import make_ndarray


def read_run(folder):
    """`scalars`, `images` and `histograms` are by tag, and then by step."""
    charts = {kind: defaultdict(dict) for kind in ("scalars", "images", "histograms")}
    graph, settings = None, {}
    for path in sorted(folder.glob("events.*")):
        for event in LegacyEventFileLoader(str(path)).Load():
            if event.graph_def:
                graph = GraphDef.FromString(event.graph_def)
            for value in event.summary.value:
                plugin = value.metadata.plugin_data
                if plugin.plugin_name == "hparams":
                    given = metadata.parse_session_start_info_plugin_data(plugin.content).hparams
                    settings = {k: getattr(v, v.WhichOneof("kind")) for k, v in given.items()}
                elif plugin.plugin_name in charts:
                    content = make_ndarray(value.tensor)
                    if plugin.plugin_name == "images":
                        content = content[2]  # after the width and the height
                    elif plugin.plugin_name == "scalars":
                        content = float(content)
                    charts[plugin.plugin_name][value.tag][event.step] = content
    return SimpleNamespace(
        **{k: dict(v) for k, v in charts.items()}, graph=graph, settings=settings
    )

"""The hosts after a change of the graph. No node moves, since that takes a roll-out."""

from msgspec.structs import replace

from srrw.deployment.deploying import layout_for
from srrw.deployment.hosts import Host, Layout
from srrw.deployment.settings import Settings
from srrw.deployment.tree import Manifest
from srrw.errors import InputError
from srrw.model.graphs.graph import Graph


def without_gone_nodes(settings: Settings, graph: Graph) -> Settings:
    """Take nodes that have left out of the remembered hosts, and hosts that then run nothing."""

    def is_there(node: str | int) -> bool:
        try:
            graph.find(node)
        except InputError:
            return False
        return True

    if (given := settings.hosts) is None:
        return settings
    hosts = {}
    for name, host in given.hosts.items():
        nodes = host.nodes if host.nodes == "rest" else tuple(filter(is_there, host.nodes))
        if nodes or name in (given.broker_host, given.monitor_host):
            hosts[name] = replace(host, nodes=nodes)
    return replace(settings, hosts=replace(given, hosts=hosts))


def layout_after(settings: Settings, graph: Graph, manifest: Manifest) -> Layout:
    """Return the layout without the nodes that have left, and with new ones where they belong."""
    old = manifest.layout
    assert old is not None
    names = set(graph.names)
    hosts = {
        name: replace(host, nodes=tuple(filter(names.__contains__, old.nodes_on(name))))
        for name, host in old.hosts.items()
    }
    if new_nodes := names - old.host_of.keys():
        wanted = layout_for(settings, graph, manifest)
        for name in wanted.hosts:
            if own := [node for node in wanted.nodes_on(name) if node in new_nodes]:
                host: Host = hosts.get(name) or replace(wanted.hosts[name], nodes=())
                hosts[name] = replace(host, nodes=(*host.nodes, *own))
    return replace(old, hosts=hosts)

"""Real Redis servers that fail over: behind one address, under a Sentinel, and as a Cluster."""

import redis

from survstream.demo import servers
from survstream.demo.servers import LOOPBACK, Server, free_port
from tests.support.proxy import Proxy
from tests.support.rig import eventually

_QUICK = ["--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"]


def _node(folder, stack, *options):
    (home := folder / f"redis{len(list(folder.glob('redis*')))}").mkdir()
    server = stack.enter_context(servers.redis_server(home, *_QUICK, *options))
    return server, redis.Redis(LOOPBACK, server.port, protocol=2)


def _await_link(replica):
    eventually(lambda: replica.info("replication").get("master_link_status") == "up")


class Managed:
    """The address moves to the replica, and open connections stay with the demoted primary."""

    def __init__(self, folder, stack):
        self._old, self._old_client = _node(folder, stack)
        self._new, self.survivor = _node(folder, stack, "--replicaof", LOOPBACK, self._old.port)
        self._proxy = stack.enter_context(Proxy(self._old.port))
        self.settings = {"url": f"redis://{LOOPBACK}:{self._proxy.port}/0"}
        _await_link(self.survivor)

    def fail_over(self):
        self.survivor.replicaof("no", "one")
        self._proxy.target = LOOPBACK, self._new.port
        self._old_client.replicaof(LOOPBACK, free_port())  # it hears no more of the new primary


class Sentinel:
    """The first Sentinel in the address is down, and the other has a password."""

    def __init__(self, folder, stack):
        self._primary, _ = _node(folder, stack)
        _, self.survivor = _node(folder, stack, "--replicaof", LOOPBACK, self._primary.port)
        _await_link(self.survivor)
        port, file = free_port(), folder / "sentinel.conf"
        file.write_text(
            f"bind {LOOPBACK}\nport {port}\ndir {folder}\nrequirepass watchword\n"
            f"sentinel monitor main {LOOPBACK} {self._primary.port} 1\n"
            "sentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000\n"
        )
        command = [self._primary.command[0], file, "--sentinel"]
        stack.enter_context(Server(command, port, folder / "sentinel.log"))
        sentinel = redis.Redis(LOOPBACK, port, password="watchword", protocol=2)
        eventually(lambda: sentinel.sentinel_slaves("main"))
        url = f"redis+sentinel://{LOOPBACK}:{free_port()},{LOOPBACK}:{port}/main/0"
        self.settings = {"url": url, "sentinel_password": "watchword"}

    def fail_over(self):
        self._primary.process.kill()


class Cluster:
    """Three primaries. The address names only the one that holds the key, which has a replica."""

    def __init__(self, folder, stack, key):
        options = ["--cluster-enabled", "yes", "--cluster-node-timeout", 1000]
        buses = [free_port() for _ in range(4)]
        nodes = [_node(folder, stack, *options, "--cluster-port", bus) for bus in buses]
        (self._primary, first), (_, second), (_, third), (_, self.survivor) = nodes
        slot = first.execute_command("CLUSTER", "KEYSLOT", key)
        spare = (slot + 1) % 16384
        shares = {first: [slot], second: [spare], third: {*range(16384)} - {slot, spare}}
        for epoch, (client, slots) in enumerate(shares.items(), 1):
            client.execute_command("CLUSTER", "SET-CONFIG-EPOCH", epoch)
            client.execute_command("CLUSTER", "ADDSLOTS", *slots)
        for _, client in nodes[1:]:
            client.execute_command("CLUSTER", "MEET", LOOPBACK, self._primary.port, buses[0])

        def all_say(command, words):
            return all(words in c.execute_command("CLUSTER", command) for _, c in nodes)

        eventually(lambda: all_say("INFO", b"cluster_state:ok"))
        self.survivor.execute_command(
            "CLUSTER", "REPLICATE", first.execute_command("CLUSTER", "MYID")
        )
        _await_link(self.survivor)
        eventually(lambda: all_say("NODES", b"slave"))
        self.other_node = f"redis://{nodes[1][0].address}"
        self.settings = {"url": f"redis+cluster://{self._primary.address}"}

    def fail_over(self):
        self._primary.process.kill()

"""Real service processes against a broker and a Redis server, observed only from outside."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import psutil
import redis
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic
from prometheus_client.parser import text_string_to_metric_families

from tests.support.cases import MODEL, ROOT, assert_same_curves, avro, library_fit, read_estimate
from tests.support.commands import survstream, write_config
from tests.support.processes import Forked

PATIENCE = 90
BATCH_SIZE, WARMUP = 500, 1000
_AT_ONCE = {"message.max.bytes": 1 << 24, "linger.ms": 1000}  # a short list arrives whole
_OPENER = build_opener(ProxyHandler({}))


def eventually(condition, what=lambda: ""):
    """The first true result. The limit only ends a test that would hang."""
    began = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - began
        assert waited < PATIENCE, f"it never happened\n{what()}"
        time.sleep(min(0.05 + waited / 10, 0.5))  # asking takes processor time from the service
    return result


def fetch(url, token=None):
    request = Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})
    try:
        with _OPENER.open(request, timeout=PATIENCE) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


class Service:
    def __init__(self, config, log_path, fault, env, afresh):
        self._log_path, self._token = log_path, env.get("SURVSTREAM_HTTP__TOKEN")
        self._trigger = log_path.with_suffix(".armed")
        env = env | {"FAULT_TRIGGER": str(self._trigger)}
        module = "tests.support.faulty" if fault else "survstream.cli.main"
        arguments, env = [*filter(None, [fault]), "run", "-c", str(config)], os.environ | env
        with log_path.open("wb") as log:
            if afresh:
                command = [sys.executable, "-m", module if fault else "survstream", *arguments]
                self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=ROOT, env=env)
            else:
                self.process = Forked(module, arguments, log_path, ROOT, env)

    @property
    def log(self):
        return self._log_path.read_text()

    @property
    def url(self):
        return self.until(lambda: re.search(r"https?://127\.0\.0\.1:\d+", self.log))[0]

    def until(self, condition):
        def check():
            running = self.process.poll() is None
            result = condition()
            assert result or running, f"the service ended\n{self.log}"
            return result

        return eventually(check, lambda: self.log[-3000:])

    def get(self, path):
        return fetch(self.url + path, self._token)

    def status(self):
        return json.loads(self.get("/api/status")[1])

    def metric(self, name, **labels):
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        families = text_string_to_metric_families("\n".join(lines))
        samples = [s for family in families for s in family.samples if s.name == name]
        return sum(s.value for s in samples if labels.items() <= s.labels.items())

    def counted(self, name, at_least, **labels):
        """A counter moves after the write, so the topic may have the estimate first."""
        self.until(lambda: self.metric(name, **labels) >= at_least)
        return self.metric(name, **labels)

    def arm(self):
        """A fault whose call is `armed` strikes at the next one."""
        self._trigger.touch()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        self.await_frozen()

    def await_frozen(self):
        self.until(lambda: psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED)

    def ready(self):
        self.until(lambda: self.get("/readyz")[0] == 200)
        return self

    def waiting_for(self, dependency):
        self.until(lambda: not self.metric("survstream_dependency_up", dependency=dependency))
        assert self.get("/healthz")[0] == 200

    def accounted(self, total):
        self.until(lambda: sum(self.status()["counts"].values()) >= total)
        return self.status()["counts"]

    def exit_code(self):
        eventually(lambda: self.process.poll() is not None, lambda: self.log[-3000:])
        return self.process.returncode

    def stop(self):
        self.process.terminate()
        assert self.exit_code() == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Rig:
    starts_afresh = False  # in a new interpreter, as a benchmark needs

    def __init__(self, folder, bootstrap, redis_url, broker=None, redis_server=None):
        self.folder, self.broker, self.redis_server = folder, broker, redis_server
        self.name = f"m{uuid.uuid4().hex[:8]}"
        self.input, self.output, self.dead = (f"{self.name}.{t}" for t in ("in", "out", "dead"))
        self.client = {"bootstrap.servers": bootstrap, "log_level": 0}
        self.redis, self.key = redis.Redis.from_url(redis_url), f"survstream:{{{self.name}}}:state"
        self.config, self.services = folder / "service.toml", []
        topics = {
            "input_topic": self.input,
            "output_topic": self.output,
            "dead_letter_topic": self.dead,
        }
        self._sections = {
            "model": MODEL | {"name": self.name, "warmup": WARMUP},
            "batch": {"size": BATCH_SIZE, "max_wait_seconds": 3600},
            "kafka": {"bootstrap_servers": bootstrap} | topics,
            "redis": {"url": redis_url},
            "http": {"port": 0},
        }
        self.configure()

    def configure(self, **sections):
        for name, keys in sections.items():
            self._sections[name] = self._sections.get(name, {}) | keys
        write_config(self.config, **self._sections)

    def start(self, fault=None, **env):
        log_path = self.folder / f"service{len(self.services)}.log"
        self.services.append(Service(self.config, log_path, fault, env, self.starts_afresh))
        return self.services[-1]

    def command(self, *words, **options):
        return survstream(*words, "-c", self.config, **options)

    def create_topics(self, partitions=1):
        for topic, count in [(self.input, partitions), (self.output, 1), (self.dead, 1)]:
            self.create_topic(topic, count)

    def create_topic(self, topic, partitions=1):
        if hasattr(self.broker, "create_topic"):
            return self.broker.create_topic(topic, partitions)
        admin = AdminClient(self.client)
        admin.create_topics([NewTopic(topic, partitions, -1)])[topic].result()

    def delete_topic(self, topic):
        if hasattr(self.broker, "delete_topic"):
            return self.broker.delete_topic(topic)
        admin = AdminClient(self.client)
        admin.delete_topics([topic])[topic].result()

    def produce(self, values, topic=None, **options):
        """A dict goes as Avro, keyed by its id; a pair is a key and a value."""
        producer, errors = Producer(self.client | _AT_ONCE), []
        for value in [(v.get("case_id"), avro(v)) if isinstance(v, dict) else v for v in values]:
            key, value = value if isinstance(value, tuple) else (None, value)
            producer.produce(
                topic or self.input,
                value,
                key,
                on_delivery=lambda e, _: errors.append(e),
                **options,
            )
            if len(errors) % 1000 == 0 or len(producer) > 50_000:
                producer.poll(0 if len(producer) <= 50_000 else 0.1)
        assert producer.flush(PATIENCE) == 0
        assert not any(errors)

    def consumer(self, **options):
        fixed = {"group.id": "observer", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
        return Consumer(self.client | fixed | options)

    def read(self, topic):
        consumer, messages = self.consumer(**{"enable.partition.eof": True}), []
        if topic in consumer.list_topics(timeout=PATIENCE).topics:
            consumer.assign([TopicPartition(topic, 0, 0)])
            while (message := consumer.poll(PATIENCE)) is not None and not message.error():
                messages.append(message)
        consumer.close()
        return messages

    def estimates(self):
        return [read_estimate(message.value()) for message in self.read(self.output)]

    def estimate_with(self, n_records):
        """Waits until the topic's last estimate holds exactly that many records."""

        def last():
            messages = self.read(self.output)
            estimate = messages and read_estimate(messages[-1].value())
            return estimate and estimate["n_records"] == n_records and estimate

        return eventually(last, lambda: "\n".join(s.log[-2000:] for s in self.services))

    def assert_holds(self, cases):
        """The last estimate is the library's for these cases, in the rig's default batches."""
        expected = library_fit(cases, BATCH_SIZE, warmup=WARMUP)
        assert_same_curves(self.estimate_with(len(cases)), expected)

    def run_through(self, cases):
        """Leaves a cleanly stopped service's state and estimates for these cases."""
        self.produce(cases)
        service = self.start()
        self.estimate_with(len(cases))
        service.stop()

    def dead_letters(self):
        def notes(message):
            return {k.removeprefix("survstream."): v.decode() for k, v in message.headers()}

        return [notes(m) | {"key": m.key(), "value": m.value()} for m in self.read(self.dead)]

    def stored(self):
        return self.redis.hgetall(self.key)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for service in self.services:
            service.kill()

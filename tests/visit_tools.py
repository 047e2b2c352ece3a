"""A service that can be killed and started again, the people who work it, and a model of what they were shown."""

import contextlib
import json
import random
import urllib.error
import urllib.request
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from live_tools import until
from tools import even_slots

from opmlive.core.errors import OpmliveError
from opmlive.files.recordings import open_recording
from opmlive.transport.endpoints import Port

SLOTS = even_slots(18)
MAP = {f"S{number}": slot for number, slot in enumerate(SLOTS[:12])}
# While `frozen`, a page gets no state, as behind a slow network; its own first command thaws it. To spare the CPU it
# gets no moving pictures, and asks for wiring checks and advice only if it `checks` or `advises`.
SLOW_NETWORK = """
    const real = window.fetch, never = new Promise(() => {});
    Object.assign(window, { frozen: false, held: 0, commands: 0, states: 0, checks: false, advises: false });
    window.fetch = async (url, options) => {
        if (url === "api/command") {
            const message = JSON.parse(options.body);
            if (message.command === "advise" && !message.kept && !advises) return never;
            if (message.check) options.body = JSON.stringify({ ...message, check: checks });
            [window.frozen, window.commands] = [false, commands + 1];
            return real(url, options).finally(() => ([window.commands, window.states] = [commands - 1, 0]));
        }
        if (!url.startsWith("api/state")) return never;
        for (window.held = 1; frozen; ) await new Promise((resolve) => setTimeout(resolve, 20));
        window.held = 0;
        return real(checks ? url : `${url}&view=none`).finally(() => (window.states += 1));
    };
"""
# Counts the states anew, and has the page ask for them without waiting.
HURRY = """async () => {
    for (Object.assign(window, { frozen: false, states: 0 }); commands || states < 2; ) {
        document.dispatchEvent(new Event("visibilitychange"));
        await new Promise((resolve) => setTimeout(resolve, 40));
    }
}"""


class Lab:
    """One session with its dashboard, through any number of restarts."""

    def __init__(self, services, **tables):
        tables = {"source": {"driver": "simulator", "sfreq": 200}, "sensors": {"map": MAP}, **tables}
        self._services = services
        self.path = services.session(dashboard={"enabled": True}, record={"directory": "runs"}, **tables)
        self.start()
        self.address = f"http://127.0.0.1:{self.running.endpoints.first_port + Port.DASHBOARD}/"

    def start(self):
        self.running = self._services.launch(self.path).ready()
        until(lambda: "Dashboard: " in self.running.log)

    def kill(self):
        children = psutil.Process(self.running.process.pid).children()
        self.running.process.kill()
        self.running.process.wait()
        dashboards = []
        for child in children:
            with contextlib.suppress(psutil.Error):
                dashboards += [child] if "opmlive.dashboard" in child.cmdline() else []
        until(lambda: not any(map(_is_alive, dashboards)))

    def ask(self, command, **arguments):
        return self.running.ask(command, **arguments)

    def status(self):
        return self.running.status()


def _is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


@dataclass
class Expected:
    """What a run's file must hold."""

    participant: str
    label: str
    array: dict
    notes: list = field(default_factory=list)


def contents(file):
    recording = open_recording(Path(file))
    array = {channel.sensor: channel.slot for channel in recording.info.channels if channel.slot}
    notes = [each.text for each in recording.live.annotations if not each.duration]
    return Expected(recording.participant or "", "".join(Path(file).stem.split("_")[2:]), array, notes)


@dataclass
class Shown:
    participant: str
    label: str
    array: dict
    run: str | None  # the name of its file


class Terminal:
    """Sends what `ctl` does. It looks at the status just before each command."""

    may_be_stale = False

    def __init__(self, lab):
        self.lab = lab

    def look(self):
        self.status = status = self._status()
        recording = status["recording"]
        whose, file = recording if recording["id"] else status["visit"], recording["file"]
        return Shown(whose["participant"], whose["label"], status["sensors"], file and Path(file).name)

    reload = look

    def _status(self):
        return self.lab.status()

    def _send(self, command, **arguments):
        with contextlib.suppress(OpmliveError):
            return self.lab.ask(command, **arguments)

    def start(self):
        self._send("start")

    def stop(self):
        self._send("stop")

    def note(self, text):
        self._send("note", text=text)

    def give(self, name, value):
        self._send("visit", **{name: value})

    def correct(self, participant):
        self._send("amend", run=self.status["recording"]["file"], participant=participant)

    def move(self, made, unmade):
        ((sensor, slot),) = made.items()
        self._send("move", sensor=sensor, slot=slot)


class PageWithoutBrowser(Terminal):
    """Sends the dashboard's server what the page does, from the last state that it fetched."""

    may_be_stale = True

    def _status(self):
        """Its server keeps a status for a moment, unless a command has come since."""
        self._send("visit")
        return until(lambda: self._fetch("api/state?view=none")["status"])

    def _fetch(self, path, body=None):
        request = urllib.request.Request(self.lab.address + path, body, {"Content-Type": "application/json"})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=100) as response:
                return json.load(response)
        except urllib.error.HTTPError as refusal:
            with refusal:
                return json.load(refusal)

    def _send(self, command, **arguments):
        reply = self._fetch("api/command", json.dumps({"command": command, **arguments}).encode())
        assert "The command failed" not in reply.get("error", "")
        return reply if reply["ok"] else None

    def start(self):
        self._send("start", visit=self.status["visit"]["id"])

    def stop(self):
        self._send("stop", run=self.status["recording"]["id"])

    def note(self, text):
        self._send("note", text=text, run=self.status["recording"]["id"])

    def correct(self, participant):
        self._send("amend", run=self.status["recording"]["id"], participant=participant)

    def move(self, made, unmade):
        """A checklist of two moves, of which one is made."""
        self._send("hands", inside=True)
        slots, moves = self.status["sensors"] | made | unmade, {}
        if reply := self._send("arrange", slots=slots, array=self.status["array"], as_checklist=True):
            texts = [step["text"] for step in reply["checklist"]["steps"]]
            number = next(number for number, text in enumerate(texts, 1) if f" {next(iter(made))} " in text)
            moves = {"made": [number], "checklist": reply["checklist"]["id"]}
        assert self._send("hands", inside=False, zero=False, check=False, **moves)


class PageInBrowser:
    """Works the real page. From each `look` until its next command it hears nothing new."""

    may_be_stale = True

    def __init__(self, lab, page):
        self.lab, self.page = lab, page
        page.add_init_script(SLOW_NETWORK)
        page.goto(lab.address + "#record")

    def reload(self):
        self.page.reload()
        return self.look()

    def look(self):
        page = self.page
        page.evaluate("location.hash = 'record'")
        PageWithoutBrowser(self.lab).look()  # which renews the status that their server keeps
        self._settle()
        page.wait_for_selector("#file", state="visible")
        page.evaluate("window.frozen = true; document.dispatchEvent(new Event('visibilitychange'))")
        page.wait_for_function("() => held")
        participant, _, label = page.inner_text("#whose").replace("No participant", "").partition(" · ")
        array = page.evaluate("import('./session.js').then(({ session }) => session.status.sensors)")
        run = page.inner_text("#file") if "Recording" in page.inner_text("#run") else None
        return Shown(participant.strip(), label, array, run)

    def _press(self, *buttons):
        for button in buttons:
            self.page.get_by_role("button", name=button, exact=True).click()

    def _settle(self):
        self.page.evaluate(HURRY)

    def start(self):
        self._press("Start run")
        self._settle()

    def stop(self):
        self._press("Stop run", "Stop and save")
        self._settle()

    def note(self, text):
        self.page.fill("#note", text)
        self._press("Add note")
        self._settle()
        if self.page.is_visible("#unsent"):
            assert text in self.page.inner_text("#unsent")
            self._press("Discard")

    def give(self, name, value):
        self.page.fill(f"#{name}", value)
        self.page.press(f"#{name}", "Enter")
        self._settle()

    def correct(self, participant):
        asks = self.page.input_value("#participant")
        self.page.fill("#participant", participant)
        self.page.press("#participant", "Enter")
        if asks:
            self._press("Correct this run")
        self._settle()

    def move(self, made, unmade):
        ((sensor, slot),) = made.items()
        old = self.page.evaluate("import('./session.js').then(({ session }) => session.status.sensors)")[sensor]
        self.page.get_by_role("link", name="Set up").click()
        self.page.click(f'#helmet [data-slot="{old}"]')
        self._press("Move or swap …")
        self.page.click(f'#helmet [data-slot="{slot}"]')
        self._settle()
        if self.page.is_visible("#question"):
            self._press("Done")
        self._settle()
        self.page.wait_for_selector("#hands", state="hidden")
        self.page.keyboard.press("Escape")


class VisitModel:
    """What must be, given what each operator was shown. It takes only the files' names from the service."""

    def __init__(self, lab, operators, seed):
        self.lab, self.operators, self.rng = lab, operators, random.Random(seed)
        with contextlib.suppress(OpmliveError):
            lab.ask("stop")
        lab.ask("visit", participant="", label="")
        self.participant, self.label, self.array = "", "", lab.status()["sensors"]
        self.run, self.files, self.listed = None, {}, []  # the name of the file under way; Expected by name
        self.shown = {operator: operator.look() for operator in operators}
        self.overtaken = 0  # commands that were meant for a state that had passed

    def truth(self):
        whose = self.files[self.run] if self.run else self
        return Shown(whose.participant, whose.label, self.array, self.run)

    def _begins(self, participant, label):
        self.run = Path(until(lambda: self.lab.status()["recording"]["file"])).name
        assert self.run not in self.files
        self.files[self.run] = Expected(participant, label, self.array)

    def step(self, number):
        rng = self.rng
        operator = rng.choice(self.operators)
        if not operator.may_be_stale or rng.random() < 0.4:
            self.shown[operator] = operator.reload() if rng.random() < 0.3 else operator.look()
            assert self.shown[operator] == self.truth()
        shown = self.shown[operator]
        self.overtaken += shown != self.truth()
        during, between = {"stop": 3, "note": 4, "correct": 2}, {"start": 5, "give": 3, "move": 1}
        ((action,), text) = rng.choices(*zip(*(during if shown.run else between).items(), strict=True)), f"x{number}"
        if self.listed and rng.random() < 0.05:
            name = rng.choice(self.listed)
            self.lab.ask("amend", run=name, participant=text)
            self.files[name].participant = text
        else:
            getattr(self, f"_{action}")(operator, shown, text)
            self.shown[operator] = operator.look()
            assert self.shown[operator] == self.truth(), action

    def _start(self, operator, shown, text):
        operator.start()
        if shown == self.truth():
            self._begins(shown.participant, shown.label)

    def _stop(self, operator, shown, text):
        operator.stop()
        if shown.run == self.run:
            self.run, self.listed = None, [*self.listed, shown.run]

    def _note(self, operator, shown, text):
        operator.note(text)
        if shown.run == self.run:
            self.files[shown.run].notes.append(text)

    def _correct(self, operator, shown, text):
        operator.correct(text)
        self.files[shown.run].participant = text
        self.participant = text if shown.run == self.run else self.participant

    def _give(self, operator, shown, text):
        name = self.rng.choice(["participant", "label"])
        operator.give(name, text)
        setattr(self, name, text)

    def _move(self, operator, shown, text):
        sensors = self.rng.sample(sorted(shown.array), 2)
        slots = self.rng.sample([slot for slot in SLOTS if slot not in shown.array.values()], 2)
        made, unmade = ({sensor: slot} for sensor, slot in zip(sensors, slots, strict=True))
        operator.move(made, unmade)
        if shown.array == self.array:
            self.array = self.array | made
            if self.run:  # a file has one array
                self.listed.append(self.run)
                self._begins(self.files[self.run].participant, self.files[self.run].label)

    def crash(self):
        self.lab.kill()
        self.lab.start()
        label = self.files[self.run].label if self.run and self.participant else self.label
        self._begins(self.participant, label)

    def play(self, steps, crashes):
        crash_at = self.rng.sample(range(steps // 4, steps), crashes)
        for number in range(steps):
            if number in crash_at:
                self.crash()
            self.step(number)
        if self.run:
            self.lab.ask("stop")
        for name, expected in self.files.items():
            assert contents(self.lab.path.parent / "runs" / name) == expected, name
        return self

"""Cues for the left and the right hand, shown in the terminal and sent as LSL text markers.

    python motor_stimulus.py SESSION_NAME [--trials 40] [--seconds 5] [--feedback]

A program in PsychoPy needs the same two lines: the one that opens the outlet, and `push_sample` as the cue appears.
"""

import argparse
import random
import time

import pylsl

CUES = {"left": "<<<  LEFT", "right": "     RIGHT  >>>"}
ACTION = 3.0  # s for which the hand is to move


def present(name, trials, seconds, feedback):
    markers = pylsl.StreamOutlet(pylsl.StreamInfo(f"{name}-cues", "Markers", 1, 0, "string", f"{name}-cues"))
    decoder = None
    if feedback:
        print("Waiting for the decoder.", flush=True)
        decoder = pylsl.StreamInlet(pylsl.resolve_byprop("name", f"{name}-feedback")[0])
        decoder.open_stream()
    if not markers.wait_for_consumers(60):
        raise SystemExit(f'Nobody listens. Start the session, with markers = ["{name}-cues"] under [record].')
    time.sleep(3)  # for the participant, and for any second listener

    hands, hits = random.sample(list(CUES) * (trials // 2), trials // 2 * 2), 0
    for number, hand in enumerate(hands, 1):
        print(f"{number:3}  {CUES[hand]}", flush=True)
        markers.push_sample([hand])
        time.sleep(min(ACTION, seconds))
        guess, _ = decoder.pull_sample(timeout=2.0) if decoder else (None, None)
        hits += guess == [hand]
        print("       rest" + (f"    the decoder says {guess[0]}" if guess else ""), flush=True)
        time.sleep(max(seconds - ACTION, 0) * random.uniform(0.7, 1.3))
    if decoder:
        print(f"The decoder was right in {hits} of {len(hands)} trials.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", help="the session's name")
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--seconds", type=float, default=5.0, help="from one cue to the next")
    parser.add_argument("--feedback", action="store_true", help="show what the decoder makes of each trial")
    present(**vars(parser.parse_args()))

"""The head's place for a running service: a pickled search and its samples in, one JSON reply out."""

import json
import pickle
import sys

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import give_way

if __name__ == "__main__":
    give_way()
    # The job comes through a pipe from the service that started this process, and from nobody else.
    search, samples = pickle.load(sys.stdin.buffer)
    try:
        reply = search.locate(samples).describe()
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)

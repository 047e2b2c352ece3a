"""The process in which a running service gets advice: one JSON job in, one JSON reply out."""

import json
import sys

from opmlive.core.errors import OpmliveError
from opmlive.core.priority import give_way

if __name__ == "__main__":
    give_way()  # before the slow imports, which would compete with the samples too
    from opmlive.advisor.job import answer

    try:
        reply = answer(json.load(sys.stdin))
    except OpmliveError as error:
        reply = {"error": str(error)}
    json.dump(reply, sys.stdout)

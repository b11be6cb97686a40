"""An alert consumer that keeps track of live incidents.

    streamscan alerts -c config.yaml --follow | python consume_alerts.py

Each line is one alert, exactly as it stands in the alerts topic.
"""

import json
import sys


def main() -> None:
    seen: set[str] = set()
    live: set[str] = set()
    for line in sys.stdin:
        alert = json.loads(line)
        if alert["id"] in seen:  # ids derive from content, so a repeat has the same one
            continue
        seen.add(alert["id"])
        if alert["status"] == "close":
            live.discard(alert["incident"])
        else:
            live.add(alert["incident"])
        print(f"{alert['time']} {alert['status']:6} {alert['summary']} ({len(live)} live)", flush=True)


if __name__ == "__main__":
    main()

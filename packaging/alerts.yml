# Example Prometheus alert rules for l2b. They assume a scrape job named l2b.
groups:
  - name: l2b
    rules:
      - alert: L2bAgentDown
        expr: up{job="l2b"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "l2b on {{ $labels.instance }} does not answer"
          description: "Its labels may still forward, but no longer follow the members."

      - alert: L2bMemberDown
        expr: l2b_port_usable == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} of {{ $labels.bundle }} on {{ $labels.instance }} carries no labels"
          description: "`l2b show ports` says why."

      - alert: L2bBundleDown
        expr: max without (port) (l2b_port_usable) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.bundle }} on {{ $labels.instance }} has no usable member"

      - alert: L2bMemberNearlyFull
        expr: |
          sum without (label) (rate(l2b_label_bytes_total[5m])) / (l2b_port_speed_bytes > 0) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Labelled traffic fills {{ $value | humanizePercentage }} of {{ $labels.port }} on {{ $labels.instance }}"

      # Dropping copies of the agent's own fragments is normal, and so is a traceroute.
      - alert: L2bDroppingFrames
        expr: rate(l2b_drops_total{reason!~"own_fragment|ttl_expired"}[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "l2b on {{ $labels.instance }} drops frames: {{ $labels.reason }}"

      - alert: L2bRingOverflow
        expr: increase(l2b_ring_overflows_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "l2b on {{ $labels.instance }} missed control frames"
          description: "Raise maps.ring-bytes if this recurs."

      - alert: L2bRecurringProblem
        expr: increase(l2b_problems_total{severity="warning"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "l2b on {{ $labels.instance }} keeps reporting {{ $labels.code }}"
          description: "`l2b show problems` has the details."

      - alert: L2bOngoingProblem
        expr: l2b_ongoing_problems{severity="warning"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "l2b on {{ $labels.instance }} reports {{ $labels.code }}"
          description: "`l2b show problems` has the details."

      - alert: L2bNotOriginating
        expr: l2b_originate_configured == 1 and l2b_originating == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "l2b on {{ $labels.instance }} does not advertise its members"

      - alert: L2bFragmentsUnacknowledged
        expr: l2b_unacknowledged_fragments > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A neighbour of {{ $labels.instance }} does not acknowledge l2b's LSPs"

      - alert: L2bBfdDown
        expr: l2b_bfd_up == 0 and l2b_member_drained == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The BFD session on {{ $labels.port }} of {{ $labels.instance }} is down"
          description: "`l2b show health` says whether the member is still in use."

      - alert: L2bPeerDown
        expr: l2b_peer_established == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The BGP-LS session from {{ $labels.instance }} to {{ $labels.peer }} is down"
          description: "`l2b show peers` gives the last error."

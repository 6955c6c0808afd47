# Alert rules for dSDN agents, scraped as the job `dsdn`. docs/runbook.md says what to do about each.
groups:
  - name: dsdn
    rules:
      - alert: DsdnAgentDown
        expr: up{job="dsdn"} == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is silent; its neighbours drop its links when the grace period ends"
      - alert: DsdnDegraded
        expr: dsdn_problems > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a problem at stage {{ $labels.stage }}; run dsdn check"
      - alert: DsdnRouterUnreachable
        expr: max(dsdn_unreachable_routers) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A router is cut off; run dsdn check
      - alert: DsdnWarning
        expr: dsdn_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a warning at stage {{ $labels.stage }}; run dsdn show status"
      - alert: DsdnNotSettling
        expr: max_over_time(dsdn_settled[5m]) == 0 and on (instance) sum by (instance) (dsdn_problems) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has not caught up with its view for five minutes"
      # Digests differ whenever demand has just moved, so this compares what a partition would change.
      - alert: DsdnViewsDisagree
        expr: max(dsdn_view_links) != min(dsdn_view_links) or max(dsdn_view_routers) != min(dsdn_view_routers)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Routers see different networks
      - alert: DsdnLinkDown
        expr: dsdn_adjacency_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $labels.neighbor }} on {{ $labels.interface }}"
      - alert: DsdnLinkFlapping
        expr: increase(dsdn_adjacency_flaps_total[10m]) > 5
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} keeps failing"
      - alert: DsdnDemandUnplaced
        expr: dsdn_unplaced_demand_bytes_per_second{class!="scavenger"} > 0.01 * dsdn_placed_demand_bytes_per_second
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Class {{ $labels.class }} from {{ $labels.instance }} does not fit in the network"
      - alert: DsdnLinkFull
        expr: dsdn_link_utilisation_ratio > 0.95
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.interface }} of {{ $labels.instance }} is full"
      - alert: DsdnLinksUnprotected
        expr: dsdn_unprotected_links > 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} has links with no bypass; run dsdn show bypasses"
      - alert: DsdnHellosLate
        expr: increase(dsdn_hellos_missed_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The agent of {{ $labels.instance }} is short of processor time"
      - alert: DsdnTeOff
        expr: max(dsdn_te_off) == 1
        for: 1h
        labels: {severity: info}
        annotations:
          summary: Traffic engineering has been off for an hour

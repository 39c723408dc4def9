# What the monitor cannot know is NaN, which no comparison here matches.
groups:
  - name: srrw
    rules:
      - alert: SrrwMonitorDown
        expr: up{job="srrw"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The monitor does not answer."

      - alert: SrrwBrokerUnreachable
        expr: srrw_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The monitor cannot reach the broker, so the population is unknown."

      - alert: SrrwHostHidden
        expr: srrw_hosts_hidden > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A host is down or cut off, so the population is unknown. Run srrw status."

      - alert: SrrwExtinct
        expr: srrw_population == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No token is alive."

      - alert: SrrwOutsideCorridor
        expr: avg_over_time(((srrw_population < bool srrw_corridor_low) + (srrw_population > bool srrw_corridor_high))[10m:15s]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The population has been outside its corridor for most of ten minutes."

      - alert: SrrwNodeOffline
        expr: srrw_node_online == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Node {{ $labels.node }} is offline, or does not answer."

      - alert: SrrwRulesMismatch
        expr: srrw_nodes_mismatched > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Nodes run other rules than the certified ones. Run srrw status, and then srrw apply."

      - alert: SrrwUnknownNode
        expr: max_over_time(srrw_nodes_unknown[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A node runs that is not in the graph. Run srrw status to see which."

      - alert: SrrwSuspect
        expr: srrw_suspects > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Tokens vanish at a node that is online, or a node invents some. Run srrw status to see which."

      - alert: SrrwHandlerFailing
        expr: rate(srrw_handler_failures_total[5m]) > rate(srrw_visits_total[5m]) * srrw_handler_failures_allowed
        for: 6m
        labels: {severity: warning}
        annotations:
          summary: "The handler keeps failing. Run srrw status to see why."

      - alert: SrrwLogFailing
        expr: srrw_log_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The monitor cannot write its log. Its disk may be full."

      - alert: SrrwCertificateExpiring
        expr: srrw_certificate_expiry_timestamp_seconds - time() < clamp_max((srrw_certificate_expiry_timestamp_seconds - srrw_certificate_start_timestamp_seconds) / 6, 30 * 86400)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of the {{ $labels.of }} is about to end. Deploy again and roll out, or renew it if it is your own."

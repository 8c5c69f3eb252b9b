# Prometheus rules for nodes and conductors. They also serve without Kubernetes, as a rule file.
groups:
  - name: pruw
    rules:
      - alert: PruwDown
        expr: up{job="pruw"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A node or a conductor does not answer.
      - alert: PruwRoundsBlocked
        expr: pruw_conductor_available == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Too few nodes are current to close a round. `pruw status` names them.
      - alert: PruwNodeNotCurrent
        expr: pruw_conductor_node_current == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} is down, behind or damaged.
      - alert: PruwModelDamaged
        expr: pruw_models_serving < pruw_models
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A model on this node is damaged, or its disk fails. The log says which.
      - alert: PruwDiskLow
        expr: pruw_disk_free_bytes < pruw_disk_used_bytes
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The disk has no room for the second copy that a repair or a rotation makes.
      - alert: PruwRoundStuck
        expr: pruw_conductor_closing_seconds > 600
        labels: { severity: critical }
        annotations:
          summary: A round has been closing for ten minutes. `pruw status` says what it waits for.
      - alert: PruwRoundWaits
        expr: pruw_conductor_waits_for{reason!~"updates|conductor|working"} == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The open round makes no progress ({{ $labels.reason }}). `pruw status` says more.

# For `promtool test rules`. One instance is sound, and the other has every fault from the start.
rule_files: [../../deploy/helm/pruw/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="pruw", instance="sound"}', values: 1+0x20 }
      - { series: 'up{job="pruw", instance="faulty"}', values: 0+0x20 }
      - { series: 'pruw_conductor_available{instance="sound"}', values: 1+0x20 }
      - { series: 'pruw_conductor_available{instance="faulty"}', values: 0+0x20 }
      - { series: 'pruw_conductor_node_current{instance="sound"}', values: 1+0x20 }
      - { series: 'pruw_conductor_node_current{instance="faulty"}', values: 0+0x20 }
      - { series: 'pruw_models{instance="sound"}', values: 2+0x20 }
      - { series: 'pruw_models{instance="faulty"}', values: 2+0x20 }
      - { series: 'pruw_models_serving{instance="sound"}', values: 2+0x20 }
      - { series: 'pruw_models_serving{instance="faulty"}', values: 1+0x20 }
      - { series: 'pruw_disk_used_bytes{instance="sound"}', values: 50+0x20 }
      - { series: 'pruw_disk_used_bytes{instance="faulty"}', values: 50+0x20 }
      - { series: 'pruw_disk_free_bytes{instance="sound"}', values: 60+0x20 }
      - { series: 'pruw_disk_free_bytes{instance="faulty"}', values: 40+0x20 }
      - { series: 'pruw_conductor_closing_seconds{instance="sound"}', values: 5+0x20 }
      - { series: 'pruw_conductor_closing_seconds{instance="faulty"}', values: 0+60x20 }
      - { series: 'pruw_conductor_waits_for{instance="sound", reason="updates"}', values: 1+0x20 }
      - { series: 'pruw_conductor_waits_for{instance="faulty", reason="too_small"}', values: 1+0x20 }
      - { series: 'up{job="other", instance="sound"}', values: 0+0x20 }
    promql_expr_test:
      # A restart is over before any of them fires.
      - { expr: 'ALERTS{alertstate="firing"}', eval_time: 3m, exp_samples: [] }
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - { labels: '{alertname="PruwDown", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwRoundsBlocked", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwNodeNotCurrent", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwModelDamaged", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwRoundStuck", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwRoundWaits", instance="faulty"}', value: 1 }
          - { labels: '{alertname="PruwDiskLow", instance="faulty"}', value: 1 }

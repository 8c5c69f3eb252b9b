{{- range $role := list "node" "conductor" }}
{{- $own := get $.Values $role }}
{{- if and $.Values.monitoring.podMonitor $own.enabled }}
{{- $it := dict "root" $ "role" $role }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "pruw.name" $it }}
  labels: {{- toYaml $.Values.monitoring.labels | nindent 4 }}
spec:
  # That makes the job `pruw`, which the alerts expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{- include "pruw.selector" $it | nindent 6 }}
  podMetricsEndpoints:
    - port: api
      scheme: {{ include "pruw.scheme" $it }}
      {{- if not $own.plainHttp }}
      # No certificate names a pod's address. The request has no token, and the answer is public.
      tlsConfig: { insecureSkipVerify: true }
      {{- end }}
{{- end }}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "pruw.name" (dict "root" . "role" "alerts") }}
  labels: {{- toYaml .Values.monitoring.labels | nindent 4 }}
spec: {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}

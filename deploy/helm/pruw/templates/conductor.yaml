{{- if .Values.conductor.enabled }}
{{- $it := dict "root" . "role" "conductor" }}
{{- with .Values.conductor }}
{{- if not (or .tlsSecret .plainHttp) }}
{{- fail "conductor needs tlsSecret, or plainHttp if something else encrypts its links" }}
{{- end }}
{{ include "pruw.service" $it }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "pruw.name" $it }}
  labels: {{- include "pruw.labels" $it | nindent 4 }}
spec:
  replicas: {{ .replicas }}
  selector:
    matchLabels: {{- include "pruw.selector" $it | nindent 6 }}
  template:
    metadata: {{- include "pruw.podMetadata" $it | nindent 6 }}
    spec:
      {{- include "pruw.pod" $it | nindent 6 }}
      containers:
        - name: conductor
          {{- include "pruw.container" $it | nindent 10 }}
          args: [conduct]
          env:
            {{- include "pruw.env" $it | nindent 12 }}
            - { name: PRUW_KEY, value: /etc/pruw-keys/conductor.key }
            - { name: TMPDIR, value: /var/lib/pruw }
            {{- with .closeAfterUpdates }}
            - { name: PRUW_CLOSE_AFTER_UPDATES, value: {{ int64 . | quote }} }
            {{- end }}
            {{- with .closeAfterSeconds }}
            - { name: PRUW_CLOSE_AFTER_SECONDS, value: {{ quote . }} }
            {{- end }}
            {{- with .env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          # /ready fails at all replicas at once when nodes are down. Callers would then get no
          # answer, in place of the one that names those nodes.
          readinessProbe: {{- include "pruw.probe" (merge (dict "path" "/health") $it) | nindent 12 }}
          volumeMounts:
            - { name: key, mountPath: /etc/pruw-keys, readOnly: true }
            - { name: scratch, mountPath: /var/lib/pruw }
            {{- if .tlsSecret }}
            - { name: tls, mountPath: /etc/pruw-tls, readOnly: true }
            {{- end }}
      volumes:
        # The rows of a large round pass through it.
        - { name: scratch, emptyDir: {} }
        - name: key
          secret:
            secretName: {{ required "conductor.keySecret must name the Secret with conductor.key" .keySecret | quote }}
            defaultMode: 0440
            # A Secret that was made from the whole folder holds keys that can read the model.
            items:
              - { key: conductor.key, path: conductor.key }
        {{- with .tlsSecret }}
        - name: tls
          secret: { secretName: {{ quote . }}, defaultMode: 0440 }
        {{- end }}
{{- end }}
{{- end }}

{{- if .Values.node.enabled }}
{{- $it := dict "root" . "role" "node" }}
{{- with .Values.node }}
{{ include "pruw.service" $it }}
  # One damaged model makes a node unready. Its other models, and the repair, must still reach it.
  publishNotReadyAddresses: true
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "pruw.name" $it }}
  labels: {{- include "pruw.labels" $it | nindent 4 }}
spec:
  replicas: 1
  serviceName: {{ include "pruw.name" $it }}
  # Otherwise an upgrade would wait for an unready node to become ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "pruw.selector" $it | nindent 6 }}
  template:
    metadata: {{- include "pruw.podMetadata" $it | nindent 6 }}
    spec:
      {{- include "pruw.pod" $it | nindent 6 }}
      containers:
        - name: node
          {{- include "pruw.container" $it | nindent 10 }}
          args: [serve, /var/lib/pruw]
          env:
            {{- include "pruw.env" $it | nindent 12 }}
            - name: PRUW_INIT_URL
              value: {{ required "node.url must say where others reach this node" .url | quote }}
            {{- with .adminTokenSecret }}
            - name: PRUW_ADMIN_TOKEN_SHA256
              valueFrom:
                secretKeyRef: { name: {{ quote . }}, key: sha256 }
            {{- end }}
            {{- $limits := list }}
            {{- range $name, $value := .limits }}
            {{- $limits = append $limits (printf "%s=%d" $name (int64 $value)) }}
            {{- end }}
            {{- with $limits }}
            - { name: PRUW_LIMITS, value: {{ join "," . | quote }} }
            {{- end }}
          # After an upgrade, a node converts its data before it answers. This allows an hour.
          startupProbe: {{- include "pruw.probe" (merge (dict "path" "/health") $it) | nindent 12 }}
            periodSeconds: 5
            failureThreshold: 720
          readinessProbe: {{- include "pruw.probe" (merge (dict "path" "/ready") $it) | nindent 12 }}
          volumeMounts:
            - { name: data, mountPath: /var/lib/pruw }
            {{- if .tlsSecret }}
            - { name: tls, mountPath: /etc/pruw-tls, readOnly: true }
            {{- end }}
      {{- with .tlsSecret }}
      volumes:
        - name: tls
          secret: { secretName: {{ quote . }}, defaultMode: 0440 }
      {{- end }}
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .storage.className }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote .storage.size }} }
{{- end }}
{{- end }}

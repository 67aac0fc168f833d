openapi: 3.1.0
info:
  title: idemesh agent
  version: "1"
  description: What an agent serves on listen.agent. See http-api.md.
  license: {name: Apache 2.0, identifier: Apache-2.0}
servers:
  - url: http://127.0.0.1:7070
security:
  - adminToken: []

paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process runs
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
  /readyz:
    get:
      operationId: readiness
      summary: Whether the agent has started and its own database answers
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Problem"}
  /servingz:
    get:
      operationId: serving
      summary: Whether a load balancer should send requests to the agent
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Problem"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}

  /v1/status:
    get:
      operationId: status
      summary: Lag, slots, routing, overrides and the queue
      responses:
        "200":
          description: What `idemesh status --json` prints
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/mesh:
    get:
      operationId: mesh
      summary: Every region's liveness and lag, as gossip brings them
      responses:
        "200":
          description: All regions, this one included
          content: {application/json: {schema: {$ref: "#/components/schemas/Mesh"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/route:
    get:
      operationId: route
      summary: Where a proxy of yours should send a request
      description: Send the request's key and tenant headers too. If the route's key is in the body, send that body and its Content-Type, or the key itself in the key header.
      parameters:
        - {name: X-Forwarded-Method, in: header, required: true, schema: {type: string}}
        - {name: X-Forwarded-Uri, in: header, required: true, schema: {type: string}}
        - {name: X-Forwarded-Host, in: header, schema: {type: string}, description: Needed if routes match on the host}
        - {name: Idemesh-Forward, in: header, schema: {type: string}, description: "The request's own, if a peer forwarded it"}
      responses:
        "200":
          description: The advice
          content: {application/json: {schema: {$ref: "#/components/schemas/Advice"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/keys/finish:
    post:
      operationId: finishKey
      summary: Give a key that was answered with 202 its final answer
      description: For the gateway's routes with mode enforce, in any region. Giving the same answer again does nothing.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [key, status]
              properties:
                tenant: {type: string, description: Left out for a single-tenant API}
                scope: {type: string, description: May be left out if there is only one}
                key: {type: string}
                region: {type: string, description: "The region that answered 202. Always send it, in case the key ran in two."}
                status: {type: integer, description: The answer's HTTP status}
                headers: {type: object, additionalProperties: {type: string}}
                json: {description: "The answer's body, as any JSON value"}
                base64: {type: string, contentEncoding: base64, description: "Or the answer's body, as bytes"}
      responses:
        "204": {description: Retries now get this answer}
        default: {$ref: "#/components/responses/Problem"}

  /v1/overrides:
    get:
      operationId: listOverrides
      summary: The overrides that stand
      responses:
        "200":
          description: Those in force, and those suspended to break a loop
          content: {application/json: {schema: {$ref: "#/components/schemas/Overrides"}}}
        default: {$ref: "#/components/responses/Problem"}
    post:
      operationId: setOverride
      summary: Drain a region into another
      description: Refuses with unknown-region (400), or override-loop, target-dead or override-changed (409).
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [from, to, reason]
              properties:
                from: {type: string}
                to: {type: string}
                reason: {type: string, maxLength: 1000}
                author: {type: string, maxLength: 200, description: "Required unless the token has a name, which replaces it"}
                ttl: {type: string, description: "A duration such as 1h. Without it, the override stands until cleared."}
                force: {type: boolean, description: Accept a target that does not answer}
                replaces: {$ref: "#/components/schemas/Replaces"}
      responses:
        "200": {$ref: "#/components/responses/OverrideOutcome"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/overrides/clear:
    post:
      operationId: clearOverride
      summary: End a region's override
      description: Refuses with unknown-region (400), no-override (404) or override-changed (409).
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [from]
              properties:
                from: {type: string}
                reason: {type: string, maxLength: 1000}
                author: {type: string, maxLength: 200, description: "Required unless the token has a name, which replaces it"}
                replaces: {$ref: "#/components/schemas/Replaces"}
      responses:
        "200": {$ref: "#/components/responses/OverrideOutcome"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/overrides/history:
    get:
      operationId: overrideHistory
      summary: The last 1,000 changes to overrides
      responses:
        "200":
          description: Newest first. A region that was away receives only the last 50 that it missed.
          content:
            application/json:
              schema:
                type: object
                properties:
                  events: {type: array, items: {$ref: "#/components/schemas/Override"}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/overrides/risk:
    get:
      operationId: overrideRisk
      summary: What an override would put at risk, without setting it
      parameters:
        - {name: from, in: query, required: true, schema: {type: string}}
        - {name: to, in: query, required: true, schema: {type: string}}
      responses:
        "200":
          description: A figure is null if unknown.
          content: {application/json: {schema: {$ref: "#/components/schemas/Risk"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/conflicts:
    get:
      operationId: listConflicts
      summary: A page of the conflicts that this region has seen
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/brief"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/limit"
      responses:
        "200":
          description: Newest first
          content:
            application/json:
              schema:
                type: object
                properties:
                  items: {type: array, items: {$ref: "#/components/schemas/Conflict"}}
                  next: {$ref: "#/components/schemas/Cursor"}
                  total: {$ref: "#/components/schemas/Total"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/conflicts/export:
    get:
      operationId: exportConflicts
      summary: Every matching conflict
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/brief"
      responses:
        "200":
          description: One on each line. A failure midway breaks the connection.
          content: {application/jsonl: {schema: {$ref: "#/components/schemas/Conflict"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/conflicts/{id}:
    get:
      operationId: showConflict
      summary: One conflict
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200":
          description: The conflict, with both rows
          content: {application/json: {schema: {$ref: "#/components/schemas/Conflict"}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/compensations:
    get:
      operationId: listCompensations
      summary: A page of the compensations that this region owes
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/brief"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/limit"
      responses:
        "200":
          description: Newest first
          content:
            application/json:
              schema:
                type: object
                properties:
                  items: {type: array, items: {$ref: "#/components/schemas/Compensation"}}
                  next: {$ref: "#/components/schemas/Cursor"}
                  total: {$ref: "#/components/schemas/Total"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/compensations/export:
    get:
      operationId: exportCompensations
      summary: Every matching compensation
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/brief"
      responses:
        "200":
          description: One on each line. A failure midway breaks the connection.
          content: {application/jsonl: {schema: {$ref: "#/components/schemas/Compensation"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/compensations/count:
    get:
      operationId: countCompensations
      summary: What an action would change, if it were taken on all that match
      parameters:
        - {name: action, in: query, required: true, schema: {type: string, enum: [approve, retry, dismiss]}}
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/kind"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
      responses:
        "200":
          description: Only those whose state allows the action. For retry, only the dead ones.
          content:
            application/json:
              schema:
                type: object
                properties:
                  total: {type: integer}
                  groups:
                    type: array
                    description: Largest first
                    items:
                      type: object
                      properties:
                        reason: {type: string}
                        kind: {type: string}
                        state: {type: string}
                        overturned: {type: boolean}
                        restored: {type: boolean}
                        count: {type: integer}
                  selection: {type: string, description: "Stands for the action and these items as they are now, in this region"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/compensations/decide:
    post:
      operationId: decideCompensations
      summary: Take the action on all that were counted, with an audit entry for each
      description: It commits 500 at a time, and is safe to repeat after a failure.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [selection]
              properties:
                selection: {type: string, description: The count's}
                actor: {type: string, description: "Up to 200 bytes. Required unless the token has a name, which replaces it."}
                note: {type: string, description: "Up to 2,000 bytes"}
      responses:
        "200":
          description: What has become of the counted items
          content:
            application/json:
              schema:
                type: object
                properties:
                  decided: {type: integer, description: By this call}
                  decided_in_all: {type: integer, description: By this call and earlier ones with the same selection}
                  skipped: {type: integer, description: "Those whose verdict or state had changed since the count, or that were being delivered"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/compensations/{id}:
    get:
      operationId: showCompensation
      summary: One compensation, and all that has happened to it
      parameters:
        - $ref: "#/components/parameters/id"
      responses:
        "200": {$ref: "#/components/responses/CompensationDetail"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/compensations/{id}/{action}:
    post:
      operationId: decideCompensation
      summary: Approve, retry or dismiss a compensation
      description: Refuses with 409 if its state forbids the action, an attempt is in flight, or judged_at is out of date.
      parameters:
        - $ref: "#/components/parameters/id"
        - {name: action, in: path, required: true, schema: {type: string, enum: [approve, retry, dismiss]}}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                actor: {type: string, description: "Up to 200 bytes. Required unless the token has a name, which replaces it."}
                note: {type: string, description: "Up to 2,000 bytes"}
                judged_at: {type: string, format: date-time, description: "The item's, as you saw it. The decision is refused if its verdict or state has changed since, or a late write has come. Required to dismiss what somebody else has approved."}
      responses:
        "200": {$ref: "#/components/responses/CompensationDetail"}
        default: {$ref: "#/components/responses/Problem"}

components:
  securitySchemes:
    adminToken: {type: http, scheme: bearer, description: "The admin_token setting, or a token of operators. A viewer's gets 403 for any method but GET."}

  parameters:
    id: {name: id, in: path, required: true, schema: {type: string}}
    table: {name: table, in: query, schema: {type: string}, example: default, description: A table's label}
    key: {name: key, in: query, schema: {type: string}, description: "An id, or the whole value of one of the first four key columns"}
    kind: {name: kind, in: query, schema: {type: string}, example: duplicate}
    state: {name: state, in: query, schema: {type: string, enum: [queued, held, done, dead, dismissed, open, overturned]}, example: held}
    reason: {name: reason, in: query, schema: {type: string}, example: taken_over}
    since: {name: since, in: query, schema: {type: string}, example: 24h, description: "Inclusive. An RFC 3339 time, a date in UTC, or an age."}
    until: {name: until, in: query, schema: {type: string}, example: 1h, description: Exclusive. The same forms.}
    brief: {name: brief, in: query, schema: {type: boolean}, example: true, description: Leave the rows out}
    cursor: {name: cursor, in: query, schema: {type: string}, description: The next of the page before}
    limit: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}, example: 1000}

  responses:
    Text:
      description: Plain text
      content: {text/plain: {schema: {type: string}}}
    Problem:
      description: An error, as in RFC 9457
      content:
        application/problem+json:
          schema:
            type: object
            properties:
              type: {type: string, description: "urn:idemesh:problem: and the code"}
              title: {type: string}
              status: {type: integer}
              code: {type: string, description: "Stable, for programs"}
              detail: {type: string, description: "The cause and the fix, for people"}
              error:
                type: object
                description: The same again, in the shape that SDKs look for
                properties:
                  type: {type: string, description: "invalid_request_error, idempotency_error or api_error"}
                  code: {type: string}
                  message: {type: string}
    OverrideOutcome:
      description: The change, who has it, and the overrides that now stand
      content:
        application/json:
          schema:
            allOf:
              - $ref: "#/components/schemas/Overrides"
              - type: object
                properties:
                  event: {$ref: "#/components/schemas/Override"}
                  replaced: {$ref: "#/components/schemas/Override"}
                  regions:
                    type: array
                    items:
                      type: object
                      properties:
                        region: {type: string}
                        taken: {type: boolean, description: Its agent routes by the change}
                        stored: {type: boolean, description: Its database holds the change}
                        error: {type: string}
    CompensationDetail:
      description: The compensation with its history, oldest first
      content:
        application/json:
          schema:
            allOf:
              - $ref: "#/components/schemas/Compensation"
              - type: object
                properties:
                  rule: {type: string, description: "What decided its conflict, if it has one"}
                  undoes: {type: string, description: "The effect to undo, if the provider or a row names it"}
                  leaves: {type: string, description: The effect that stays}
                  awaited_peers: {$ref: "#/components/schemas/Regions"}
                  actions: {type: array, items: {type: string}, description: Those that its state allows}
                  attempts: {type: array, items: {$ref: "#/components/schemas/Attempt"}}
                  evidence: {type: array, items: {$ref: "#/components/schemas/Evidence"}}
                  audit: {type: array, items: {$ref: "#/components/schemas/AuditEntry"}}
                  provider:
                    type: object
                    description: What it has last said of the key
                    properties:
                      answered_at: {type: [string, "null"], format: date-time}
                      effects: {type: array, items: {$ref: "#/components/schemas/Effect"}}
                      failure: {type: string, description: Why its last answer was of no use}

  schemas:
    Time: {type: string, format: date-time}
    Regions: {type: array, items: {type: string}}
    Cursor: {type: string, description: "The cursor of the following page, or empty on the last"}
    Total: {type: integer, description: "How many match, counted up to 10,000. Only a first page that is not empty has it."}
    Replaces: {type: string, description: "The id of the region's override as you saw it, or empty for none. The change is refused if that is no longer so."}
    Lag: {type: [number, "null"], description: "Null while unknown, which counts as past the SLO"}
    Columns: {description: An object of values by the name of the application's column}

    Status:
      allOf:
        - $ref: "#/components/schemas/Overrides"
        - type: object
          properties:
            region: {type: string}
            agent:
              type: [object, "null"]
              properties:
                version: {type: string}
                leading: {type: boolean, description: False while it stands by}
                stale_config: {type: string, description: How its file differs from what it runs. Absent if they agree.}
            lag_slo_seconds: {type: number}
            peers: {type: array, items: {$ref: "#/components/schemas/Peer"}}
            slots: {type: array, items: {$ref: "#/components/schemas/Slot"}}
            capture:
              type: object
              properties:
                behind_seconds: {type: number, description: How far the ledger is behind this region's own writes}
                gap: {type: string, enum: [adoption, lost_slot], description: Set until a scan has found the writes that left no record}
                gap_since: {$ref: "#/components/schemas/Time"}
                error: {type: string, description: Why the agent cannot capture}
            standby_slots:
              type: array
              description: Slots left on hosts of the region's address that are now standbys
              items:
                type: object
                properties:
                  host: {type: string}
                  name: {type: string}
                  retained_bytes: {type: integer}
            paused_at: {type: string, format: date-time, description: Set while no peer may read this region}
            read_only: {type: boolean, description: Set while the database takes no writes}
            set_aside: {type: integer, description: Keys that could not be stored}
            set_aside_cause: {type: string, description: Why the oldest could not}
            set_aside_since: {$ref: "#/components/schemas/Time"}
            routing:
              type: [object, "null"]
              properties:
                drained_to: {type: string, description: Where an override sends this region's traffic}
                asking: {$ref: "#/components/schemas/Regions", description: The peers that are asked about keys}
                silent: {$ref: "#/components/schemas/Regions", description: The peers that have stopped answering}
            mesh: {anyOf: [{$ref: "#/components/schemas/Mesh"}, {type: "null"}], description: Null without gossip}
            quorum:
              type: object
              properties:
                voting: {type: boolean}
                regions: {$ref: "#/components/schemas/Regions"}
                majority: {type: integer}
                changing: {type: boolean, description: The last addition or removal of a region has yet to take effect}
            compensations:
              type: object
              properties:
                queued: {$ref: "#/components/schemas/Backlog"}
                held: {$ref: "#/components/schemas/Backlog"}
                settling: {$ref: "#/components/schemas/Backlog", description: "Held only until the provider has settled their key, and not counted in held"}
                dead: {$ref: "#/components/schemas/Backlog"}
                overturned: {type: integer}
                overturned_seconds: {type: number, description: The longest that one has been so}
                by_table:
                  type: array
                  description: The four counts by table, where they are not zero
                  items: {type: object, properties: {table: {type: string}, state: {type: string}, count: {type: integer}}}
    Peer:
      type: object
      description: A region that this one reads
      properties:
        region: {type: string}
        lag_seconds: {$ref: "#/components/schemas/Lag"}
        within_slo: {type: boolean}
        heard_at: {type: string, format: date-time, description: The time up to which its writes are here}
        state: {type: string, description: "connecting, resyncing, catching_up, streaming or down"}
        error: {type: string}
        applied: {type: integer, description: Changes merged since the agent started}
        resync_reason: {type: string, description: Set while a resync is owed}
        resync_rows: {type: integer, description: How far the latest resync has come}
        resyncs: {type: integer}
    Slot:
      type: object
      description: The slot through which the region's writes are captured
      properties:
        region: {type: string, description: "This region, or empty for a slot that an earlier release has left"}
        name: {type: string}
        active: {type: boolean}
        retained_bytes: {type: integer}
    Backlog:
      type: object
      properties:
        count: {type: integer}
        oldest_seconds: {type: number}
    Mesh:
      type: object
      properties:
        regions:
          type: array
          items:
            type: object
            properties:
              region: {type: string}
              alive: {type: boolean}
              age_seconds: {type: [number, "null"], description: "The age of its report, or null if there has been none"}
              version: {type: string}
              peers:
                type: array
                items:
                  type: object
                  properties:
                    region: {type: string}
                    lag_seconds: {$ref: "#/components/schemas/Lag"}
                    lagging: {type: boolean}
    Advice:
      type: object
      properties:
        action: {type: string, enum: [serve, forward]}
        region: {type: string}
        reason: {type: string}
        url: {type: string, description: Where to forward}
        forward: {type: string, description: "The Idemesh-Forward header to send along, good for one request"}

    Overrides:
      type: object
      properties:
        overrides: {type: array, items: {$ref: "#/components/schemas/Override"}}
        suspended: {type: array, items: {$ref: "#/components/schemas/Override"}}
    Override:
      type: object
      properties:
        id: {type: string}
        from: {type: string}
        to: {type: string, description: Absent from a change that clears}
        reason: {type: string}
        author: {type: string}
        set_in: {type: string, description: The region where the author acted}
        set_at: {$ref: "#/components/schemas/Time"}
        expires_at: {$ref: "#/components/schemas/Time"}
        expired: {type: boolean, description: "Marks an expiry in the history, which happened at set_at"}
    Risk:
      type: object
      properties:
        from: {type: string}
        to: {type: string, description: "The region that would serve, at the end of any chain"}
        from_answers: {type: boolean, description: Both its agent and its database answer}
        to_answers: {type: boolean}
        lag_seconds: {type: [number, "null"], description: How far the target is behind}
        pending_keys: {type: [integer, "null"], description: Keys that began in the drained region and have not ended}
        replaces: {$ref: "#/components/schemas/Replaces"}
        warnings: {type: array, items: {type: string}}

    Side:
      type: object
      properties:
        region: {type: string}
        row: {$ref: "#/components/schemas/Columns"}
    Pair:
      type: object
      properties:
        id: {type: string, description: A conflict and its compensation have the same}
        table: {type: string, description: The label of the key's table}
        key: {$ref: "#/components/schemas/Columns"}
        key_parts: {type: array, items: {type: string}, description: The key's values in the order of table.key}
        loser: {$ref: "#/components/schemas/Side"}
        winner: {anyOf: [{$ref: "#/components/schemas/Side"}, {type: "null"}], description: Null for an execution in doubt that nothing replaced}
    Conflict:
      allOf:
        - $ref: "#/components/schemas/Pair"
        - type: object
          properties:
            kind: {type: string, enum: [duplicate, payload_mismatch, same_effect, copies_differ, refused_update]}
            rule: {type: string}
            detected_at: {$ref: "#/components/schemas/Time"}
    Compensation:
      allOf:
        - $ref: "#/components/schemas/Pair"
        - type: object
          properties:
            kind: {type: string, enum: [duplicate, payload_mismatch, in_doubt]}
            state: {type: string, enum: [queued, held, done, dead, dismissed]}
            reason: {type: string}
            waiting_for: {type: string, enum: [peers, rival, capture, merge, backoff, answer, receiver, provider, run, effect, listing], description: "What keeps a queued item from going out, or a held one from being settled"}
            created_at: {$ref: "#/components/schemas/Time"}
            judged_at: {$ref: "#/components/schemas/Time"}
            state_since: {$ref: "#/components/schemas/Time"}
            next_attempt_at: {$ref: "#/components/schemas/Time"}
            attempt_count: {type: integer}
            decided_by: {type: string}
            overturned: {type: boolean, description: "The verdict changed after it was sent, and nobody has looked"}
            later_verdict: {type: string}
            restored: {type: boolean, description: A history that a restore has lost may have sent or dismissed it}
            effect: {$ref: "#/components/schemas/Effect", description: "What it undoes, if the provider lists that"}
            standing: {$ref: "#/components/schemas/Effect", description: The effect that stays}
            undo_id: {type: string, description: What the receiver has answered}
            manual: {type: boolean, description: "Only a person can queue it, as after a trial"}
    Effect:
      type: object
      properties:
        id: {type: string}
        state: {type: string, enum: [pending, succeeded, failed, undone]}
        created: {$ref: "#/components/schemas/Time"}
        amount: {type: integer, description: In minor units}
        currency: {type: string}
    Attempt:
      type: object
      properties:
        number: {type: integer}
        via: {type: string, enum: [webhook, sql]}
        kind: {type: string}
        reason: {type: string}
        started_at: {$ref: "#/components/schemas/Time"}
        finished_at: {type: [string, "null"], format: date-time}
        outcome: {type: string, enum: [delivered, failed, unknown]}
        status: {type: integer, description: The receiver's HTTP status}
        detail: {type: string}
    Evidence:
      type: object
      description: A late write of a handler whose execution is in doubt
      properties:
        operation: {type: string, enum: [update, delete]}
        row: {$ref: "#/components/schemas/Columns"}
        written_at: {$ref: "#/components/schemas/Time"}
    AuditEntry:
      type: object
      properties:
        at: {$ref: "#/components/schemas/Time"}
        action: {type: string}
        actor: {type: string}
        from_state: {type: string}
        to_state: {type: string}
        note: {type: string}

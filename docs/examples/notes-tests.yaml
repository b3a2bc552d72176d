config: notes.toml
role_file: notes-roles.json
cases:
  - { roles: blue-writer, request: POST /v1/teams/blue/notes, expect: allow }
  - { roles: blue-writer, request: POST /v1/teams/red/notes, expect: deny }
  - name: Legal's notes stay closed
    groups: [blue-writer]
    request: GET /v1/teams/legal/notes
    expect: deny
  - { groups: [blue-writer], request: DELETE /v1/notes/1, lookup: blue, expect: allow }
  - { anonymous: true, request: GET /healthz, expect: allow }
  - { anonymous: true, request: GET /app/index.html, expect: deny }

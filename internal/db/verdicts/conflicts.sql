-- Stores a merge's conflicts, and returns the kinds of the new ones. See itemstate/judge.sql for the plan.
WITH given AS MATERIALIZED (
    SELECT *, (SELECT true FROM idemesh.conflicts c WHERE c.id = v.id) AS known
    FROM (SELECT unnest(@id::text[]) AS id, unnest(@kind::text[]) AS kind, unnest(@rule::text[]) AS rule, unnest(@key::text[])::jsonb AS key,
                 unnest(@key_parts::text[])::text[] AS key_parts, unnest(@loser::text[])::jsonb AS loser, unnest(@winner::text[])::jsonb AS winner,
                 unnest(@loser_effect::bigint[]) AS loser_effect, unnest(@winner_effect::bigint[]) AS winner_effect) v
), revised AS (
    UPDATE idemesh.conflicts c SET kind = g.kind, rule = g.rule, loser = g.loser, winner = g.winner, loser_effect = g.loser_effect, winner_effect = g.winner_effect
    FROM given g WHERE g.known AND c.id = ANY (ARRAY[g.id])
      AND (c.kind, c.loser, c.winner, c.loser_effect, c.winner_effect) IS DISTINCT FROM (g.kind, g.loser, g.winner, g.loser_effect, g.winner_effect)
)
INSERT INTO idemesh.conflicts (id, kind, rule, key, key_parts, loser, winner, loser_effect, winner_effect)
SELECT id, kind, rule, key, key_parts, loser, winner, loser_effect, winner_effect FROM given WHERE known IS NULL RETURNING kind

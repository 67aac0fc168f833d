INSERT INTO idemesh.feeds (region, own_epoch, own_seq, all_epoch, all_seq, heard, acknowledged)
VALUES (@region::text, @own_epoch::text, @own_seq::bigint, @all_epoch::text, @all_seq::bigint, @heard::bigint, @acknowledged::bigint)
ON CONFLICT (region) DO UPDATE SET (own_epoch, own_seq, all_epoch, all_seq, heard, acknowledged)
    = (excluded.own_epoch, excluded.own_seq, excluded.all_epoch, excluded.all_seq, excluded.heard, excluded.acknowledged)

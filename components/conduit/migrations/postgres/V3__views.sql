create view tag_lists as
select id, array(select name from tags where article_id = id order by name collate "C") as tag_list from articles;

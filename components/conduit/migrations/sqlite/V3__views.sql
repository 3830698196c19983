create view tag_lists as
select id, (select json_group_array(name order by name) from tags where article_id = id) as tag_list from articles;

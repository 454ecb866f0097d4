//! The resolvers. Each asks for its own row, as if there were no other.

use async_graphql::{ComplexObject, Context, EmptySubscription, Object, Result};

use crate::blog::{Author, Blog, Comment, Post};

pub type Schema = async_graphql::Schema<Query, Mutation, EmptySubscription>;

pub fn schema(blog: Blog) -> Schema {
    Schema::build(Query, Mutation, EmptySubscription).data(blog).finish()
}

pub struct Query;

#[Object]
impl Query {
    async fn posts(&self, context: &Context<'_>, first: u8) -> Result<Vec<Post>> {
        Ok(context.data::<Blog>()?.posts(first).await?)
    }
}

#[ComplexObject]
impl Post {
    async fn author(&self, context: &Context<'_>) -> Result<Option<Author>> {
        Ok(context.data::<Blog>()?.author(self.author_id).await?)
    }

    async fn comments(&self, context: &Context<'_>) -> Result<Vec<Comment>> {
        Ok(context.data::<Blog>()?.comments(&[self.id]).await?)
    }
}

pub struct Mutation;

#[Object]
impl Mutation {
    async fn rename(&self, context: &Context<'_>, author: i64, name: String) -> Result<bool> {
        Ok(context.data::<Blog>()?.rename(author, &name).await?)
    }

    async fn comment(&self, context: &Context<'_>, post: i64, text: String) -> Result<Comment> {
        Ok(context.data::<Blog>()?.comment(post, &text).await?)
    }
}
